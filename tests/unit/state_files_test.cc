// The files and streams by which records outlive a server, and what it reads of its host.

#include <fstream>
#include <sstream>

#include "client/cli/record_stream.h"
#include "server/cgroup.h"
#include "server/run_marker.h"
#include "server/state/memory_checksum.h"
#include "server/state/saved_state.h"
#include "tests/support/matchers.h"
#include "tests/support/process.h"

namespace leasekv::server {
namespace {

// Calls `check` with each shorter copy, and each copy that has one bit changed.
void ForEachDamage(const std::string& bytes, const std::function<void(const std::string&)>& check) {
  for (size_t place = 0; place < bytes.size(); ++place) {
    SCOPED_TRACE(place);
    check(bytes.substr(0, place));
    std::string changed = bytes;
    changed[place] = static_cast<char>(changed[place] ^ 1 << place % 8);
    check(changed);
  }
}

TEST(StateFile, ReadsBackWholeOrNotAtAll) {
  SavedState state{.boot_id = "boot",
                   .ports = {7411, 11211},
                   .memory_bytes = kMiB,
                   .memory_checksum = UINT64_MAX,
                   .engine = {.geometry = {kMiB, 1}, .chains = {{1, 2}}, .internals = "a\nb"}};
  const std::string bytes = EncodeState(state);
  EXPECT_EQ(EncodeState(Must(DecodeState(bytes))), bytes);
  ForEachDamage(bytes, [](const std::string& damaged) {
    EXPECT_THAT(DecodeState(damaged).status(), Is(Code::kStorageError, "damaged"));
  });

  state.member = {.id = 5, .term = 6s, .duties = std::vector<Duty>(cluster::kShards)};
  state.member->duties[9] = {Ownership::State::kLeaving, 7, 8, Duty::Progress::kEmptied};
  const Duty duty = Must(DecodeState(EncodeState(state))).member->duties[9];
  EXPECT_EQ(std::tuple(duty.state, duty.target, duty.move, duty.progress),
            std::tuple(Ownership::State::kLeaving, 7, 8, Duty::Progress::kEmptied));
}

TEST(MemoryChecksum, SeesEveryChangeButAHoleThatIsFilledWithZeros) {
  const SharedMemory memory = Must(SharedMemory::Create("test", 40 * kMiB, Mapping::Access::kRead));
  const std::span<char> bytes = memory.mapping.bytes();
  bytes[0] = 'a';
  bytes[64 * kKiB] = 'b';
  const uint64_t sum = ChecksumOf(memory);
  for (const size_t place : {size_t{1}, size_t{17 * kMiB}, bytes.size() - 1}) {
    bytes[place] = 1;
    EXPECT_NE(ChecksumOf(memory), sum) << place;
    bytes[place] = 0;
  }
  std::ranges::fill(bytes.subspan(kMiB), 0);
  EXPECT_EQ(ChecksumOf(memory), sum);
  std::swap(bytes[0], bytes[64 * kKiB]);
  EXPECT_NE(ChecksumOf(memory), sum);
}

TEST(RunMarker, ShowsOnlyServersThatTheSameClientsCouldHaveReached) {
  const TempFolder folder;
  const auto at = [&](const char* host, const std::vector<uint16_t>& ports) {
    return RunMarker(folder.path(), Must(Endpoint::Resolve(host, 0)).front(), ports);
  };
  const auto is_seen = [](const RunMarker& own, const RunMarker& other) {
    const Instant mark = own.Mark();
    SystemClock().SleepFor(1us);
    other.Mark();
    return own.LastMark() != mark;
  };
  const RunMarker own = at("192.0.2.1", {7411, 11211});
  EXPECT_TRUE(is_seen(own, at("192.0.2.1", {7411})));
  EXPECT_TRUE(is_seen(own, at("192.0.2.1", {7412, 11211})));
  EXPECT_TRUE(is_seen(own, at("0.0.0.0", {7411})));
  EXPECT_TRUE(is_seen(at("::", {7411}), own));
  EXPECT_FALSE(is_seen(own, at("192.0.2.2", {7411})));
  EXPECT_FALSE(is_seen(own, at("0.0.0.0", {7412})));
}

using Limits = std::pair<std::optional<uint64_t>, std::optional<uint64_t>>;

Limits LimitsGiven(const char* groups, const std::map<std::string, std::string>& files) {
  const TempFolder root;
  const auto put = [&](const std::string& name, std::string_view text) {
    const std::filesystem::path path = root.path() + name;
    std::filesystem::create_directories(path.parent_path());
    std::ofstream(path) << text << "\n";
  };
  put("/proc/self/cgroup", groups);
  for (const auto& [name, text] : files) put("/sys/fs/cgroup/" + name, text);
  const CgroupLimits limits = CgroupLimits::Read(root.path());
  return {limits.memory_bytes, limits.cores};
}

TEST(Cgroup, GivesItsTightestLimitsInBothVersions) {
  EXPECT_EQ(LimitsGiven("0::/", {{"memory.max", "max"}, {"cpu.max", "max 100000"}}), Limits());
  EXPECT_EQ(LimitsGiven("0::/", {{"memory.max", "1024"}, {"cpu.max", "50000 100000"}}),
            Limits(1024, 1));
  EXPECT_EQ(LimitsGiven("0::/a/b:c", {{"a/memory.max", "1024"},
                                      {"a/b:c/memory.max", "2048"},
                                      {"a/b:c/cpu.max", "350000 100000"},
                                      {"other/memory.max", "1"}}),
            Limits(1024, 3));
  EXPECT_EQ(LimitsGiven("5:memory:/docker/x\n4:cpu,cpuacct:/docker/x\n0::/",
                        {{"memory/memory.limit_in_bytes", "4096"},
                         {"cpu,cpuacct/cpu.cfs_quota_us", "200000"},
                         {"cpu,cpuacct/cpu.cfs_period_us", "100000"}}),
            Limits(4096, 2));
  EXPECT_EQ(
      LimitsGiven("5:memory:/\n4:cpu:/", {{"memory/memory.limit_in_bytes", "9223372036854771712"},
                                          {"cpu/cpu.cfs_quota_us", "-1"},
                                          {"cpu/cpu.cfs_period_us", "100000"}}),
      Limits());
}

Result<std::vector<cli::StreamRecord>> ReadAllRecords(const std::string& bytes) {
  std::istringstream in(bytes);
  cli::RecordReader reader(in);
  for (std::vector<cli::StreamRecord> records;;) {
    LEASEKV_ASSIGN_OR_RETURN(const std::optional<cli::StreamRecord> record, reader.Next());
    if (!record) return records;
    records.push_back(*record);
  }
}

TEST(RecordStream, ReadsBackWholeOrFails) {
  const std::vector<cli::StreamRecord> records = {
      {std::string("\0\n", 2), ""}, {"key", "a\r\nb", 7, cli::StreamRecord::Time(1h)}};
  std::ostringstream out;
  cli::RecordWriter writer(out);
  for (const cli::StreamRecord& record : records) EXPECT_OK(writer.Write(record));
  EXPECT_OK(writer.End());
  EXPECT_EQ(Must(ReadAllRecords(out.str())), records);
  EXPECT_EQ(Must(ReadAllRecords(out.str() + out.str())).size(), 4);
  ForEachDamage(out.str(), [](const std::string& damaged) {
    EXPECT_THAT(ReadAllRecords(damaged).status(), Is(Code::kInvalidArgument, "the input"));
  });
}

}  // namespace
}  // namespace leasekv::server
