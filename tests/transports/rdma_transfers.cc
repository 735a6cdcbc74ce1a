// How large values cross real verbs: pulls, rails and registrations.

#include <filesystem>
#include <fstream>
#include <thread>

#include "common/transport/verbs.h"
#include "tests/support/process.h"
#include "tests/transports/fixture.h"

namespace leasekv {
namespace {

class VerbsTransfers : public TransportTest {
 protected:
  static ibv_device& Device() { return *Must(verbs::Devices())[0]->device; }

  static uint64_t SendsSoFar() {
    uint64_t count = 0;
    std::ifstream(
        StrCat(std::string_view(Device().ibdev_path), "/ports/1/hw_counters/rdma_sends")) >>
        count;
    return count;
  }

  // Begins a set of "k" with a value of 1 MiB, and asks for a pull of the rest.
  static void AskForPull(Channel& channel, const RemoteRegion& from) {
    const proto::Request set{.op = proto::Op::kSet, .key_size = 1, .value_size = kMiB};
    channel.Send(BytesOf(set), std::string(proto::kMaxRequestBody, 'k'));
    channel.Send(BytesOf(proto::Request{.op = proto::Op::kPull}), BytesOf(from));
    channel.Flush();
  }
  static constexpr size_t kRestBytes = kMiB - (proto::kMaxRequestBody - 1);
};
INSTANTIATE_TEST_SUITE_P(On, VerbsTransfers, testing::Values(Transport::kRdma),
                         testing::PrintToStringParamName());

TEST_P(VerbsTransfers, ARegisteredValueIsPulledAndAnyOtherIsSent) {
  Start({.memory_bytes = 64 * kMiB});
  const auto client = Connect();
  std::string value = Pattern("key", 1, 4 * kMiB);
  uint64_t before = SendsSoFar();
  ASSERT_OK(client->Set("key", value));
  EXPECT_GE(SendsSoFar() - before, value.size() / kMaxFrameBytes);

  ASSERT_OK(client->RegisterBuffer(value));
  before = SendsSoFar();
  ASSERT_OK(client->SetFrom("pulled", value));
  EXPECT_LT(SendsSoFar() - before, 10);
  EXPECT_TRUE(ValueOf(*client, "pulled") == value);
  EXPECT_THAT(client->Add("pulled", value), Is(Code::kAlreadyExists));
  ASSERT_OK(client->Append("key", value));
  EXPECT_TRUE(ValueOf(*client, "key") == value + value);
  EXPECT_EQ(Stat(*client, "served_gets"), 0) << "a seal is wrong";
  EXPECT_EQ(client->counters().reconnects, 0);
}

TEST_P(VerbsTransfers, AStoreTakesARegisteredValueInMessages) {
  const std::filesystem::path folder =
      std::filesystem::temp_directory_path() / StrCat("pull-", getpid());
  {
    Daemon server(
        {"--bind=" + Host(), "--insecure", "--memory=16MiB", "--data_dir=" + folder.string()});
    const auto client = ConnectTo(server.address());
    std::string value = Pattern("key", 1, kMiB);
    ASSERT_OK(client->RegisterBuffer(value));
    ASSERT_OK(client->SetFrom("key", value));
    EXPECT_TRUE(ValueOf(*client, "key") == value);
  }
  std::filesystem::remove_all(folder);
}

TEST_P(VerbsTransfers, ASlowPullIsNotWipedUnderTheCard) {
  Start({.memory_bytes = 400 * kMiB});
  const auto client = Connect();
  std::string value = Pattern("key", 1, 32 * kMiB);
  ASSERT_OK(client->RegisterBuffer(value));
  {
    // The server wipes what an upload has not filled after half a second.
    const std::jthread hurry([&](const std::stop_token& stop) {
      for (; !stop.stop_requested(); SystemClock().SleepFor(50ms)) SkipServerTime(100ms);
    });
    ASSERT_OK(client->SetFrom("key", value));
  }
  EXPECT_TRUE(ValueOf(*client, "key") == value);
}

TEST_P(VerbsTransfers, ABufferIsNotPulledAfterItsCallHasReturned) {
  Start({.memory_bytes = 128 * kMiB});
  const auto client = Connect();
  const auto observer = Connect();
  std::string buffer(8 * kMiB, 'a');
  ASSERT_OK(client->RegisterBuffer(buffer));
  int cut_short = 0;
  for (Duration timeout = 2ms; timeout < 200ms; timeout *= 2) {
    std::ranges::fill(buffer, 'a');
    ASSERT_OK(client->Set("key", "a"));
    cut_short +=
        client->SetFrom("key", buffer, {.timeout = timeout}).code() == Code::kDeadlineExceeded;
    std::fill(buffer.rbegin(), buffer.rend(), 'b');
    ASSERT_TRUE(Eventually([&] { return Stat(*observer, "transfer_bytes") == 0; }));
    ASSERT_EQ(ValueOf(*observer, "key").find_first_not_of('a'), std::string::npos);
  }
  EXPECT_GT(cut_short, 0);
}

TEST_P(VerbsTransfers, APullThatFailsStoresNothingAndFreesItsMemory) {
  Start();
  const auto client = Connect();
  std::string memory(kRestBytes, 'v');
  for (const int fault : {0, 1, 2}) {
    const std::unique_ptr<Channel> channel = RawChannel();
    ASSERT_OK(channel->Register(memory, /*id=*/1));
    RemoteRegion from = channel->Expose(memory).value_or(RemoteRegion{});
    ASSERT_EQ(from.size, kRestBytes);
    if (fault == 0) from.key ^= 0xff;
    if (fault == 1) from.address += kMiB / 2;
    if (fault == 2) from.size += 1;
    AskForPull(*channel, from);
    const Result<std::string_view> reply = proto::AwaitMessage(*channel, deadline);
    if (reply.ok()) EXPECT_THAT(*reply, testing::HasSubstr("not a pull of the rest"));
    ASSERT_TRUE(Eventually([&] { return Stat(*client, "transfer_bytes") == 0; }));
    EXPECT_EQ(ValueOf(*client, "k"), kMiss);
  }
}

TEST_P(VerbsTransfers, APullCanBeCancelledAndAWrongHashOnlyCostsARequest) {
  Start();
  const auto client = Connect();
  std::string memory(kRestBytes, 'k');
  const std::unique_ptr<Channel> channel = RawChannel();
  ASSERT_OK(channel->Register(memory, /*id=*/1));
  for (const proto::Op end : {proto::Op::kCancel, proto::Op::kEndPull}) {
    AskForPull(*channel, channel->Expose(memory).value_or(RemoteRegion{}));
    std::string_view report = Must(proto::AwaitMessage(*channel, deadline));
    ASSERT_EQ(Take<proto::Reply>(report).value_or(proto::Reply{}).op, proto::Op::kPull);
    ASSERT_TRUE(Eventually([&] { return channel->HasRoom(); }));
    const size_t table_bytes = end == proto::Op::kCancel ? 0 : proto::Pieces(kMiB).table_bytes();
    channel->Send(BytesOf(proto::Request{.op = end}), std::string(table_bytes, 'x'));
    channel->Flush();
    ASSERT_OK(proto::AwaitMessage(*channel, deadline).status());
    EXPECT_TRUE(ValueOf(*client, "k") ==
                (end == proto::Op::kCancel ? kMiss : std::string(kMiB, 'k')));
  }
  EXPECT_EQ(Stat(*client, "served_gets"), 1);
}

TEST_P(VerbsTransfers, AListOfRegisteredBuffersIsPulledAndAPrefixLookUpSendsNothing) {
  Start();
  const auto client = Connect();
  std::string memory = Pattern("key", 1, 2 * kMiB);
  ASSERT_OK(client->RegisterBuffer(memory));
  const std::span<const char> bytes = memory;
  uint64_t before = SendsSoFar();
  ASSERT_OK(client->SetFromParts("key", std::array{bytes.last(kMiB), bytes.first(kMiB)}));
  EXPECT_LT(SendsSoFar() - before, 20);
  EXPECT_TRUE(ValueOf(*client, "key") == memory.substr(kMiB) + memory.substr(0, kMiB));
  EXPECT_EQ(Stat(*client, "served_gets"), 0);

  before = SendsSoFar();
  const uint64_t pings = client->counters().messages;
  size_t count = 0;
  ASSERT_OK(client->LongestPrefix(std::vector<std::string_view>(1000, "key"), &count));
  EXPECT_EQ(count, 1000);
  // A ping has a reply, and either may return credits. So may the calls before this one.
  EXPECT_LE(SendsSoFar() - before, 4 * (client->counters().messages - pings) + 2);
}

TEST_P(VerbsTransfers, ABatchTakesSeveralQueuePairsAndItsBufferIsRegisteredOnce) {
  constexpr size_t kValueBytes = 256 * kKiB;
  constexpr size_t kValues = 13;
  Daemon first({"--bind=" + Host(), "--insecure", "--memory=16MiB"});
  Daemon second({"--bind=" + Host(), "--insecure", "--memory=16MiB"});
  const auto client = ConnectTo(first.address() + "," + second.address());
  const std::string values = Pattern("all", 1, kValues * kValueBytes);
  std::string memory = values;
  ASSERT_OK(client->RegisterBuffer(memory));
  std::vector<std::string> keys(kValues);
  std::vector<KeyValue> items;
  items.reserve(kValues);
  for (size_t i = 0; i < kValues; ++i)
    items.push_back({keys[i] = StrCat("key", i),
                     std::string_view(memory).substr(i * kValueBytes, kValueBytes)});
  const auto listed = [](const std::string& kind, const std::string& mark) {
    Process listing({"rdma", "resource", "show", kind});
    EXPECT_EQ(listing.Wait(), 0);
    std::istringstream lines(listing.output());
    int count = 0;
    for (std::string line; std::getline(lines, line);)
      count += line.find(mark) != std::string::npos;
    return count;
  };
  // Each server has one device, and so gets a second queue pair. Both ends of each are listed.
  ASSERT_TRUE(Eventually([&] {
    EXPECT_THAT(client->SetBatch(items), testing::Each(Is(Code::kOk)));
    return listed("qp", "type RC state RTS") == 8;
  }));
  std::ranges::fill(memory, 0);
  const std::vector<std::string_view> names(keys.begin(), keys.end());
  for (const GetIntoResult& result : client->GetRowsInto(names, memory)) EXPECT_OK(result.status);
  EXPECT_TRUE(memory == values);
  EXPECT_EQ(listed("mr", StrCat("mrlen ", memory.size(), " ")), 1);
  ASSERT_OK(client->UnregisterBuffer(memory));
  EXPECT_EQ(listed("mr", StrCat("mrlen ", memory.size(), " ")), 0);

  // This client's rails are still connecting when its only batch has been sent.
  Start();
  const auto brief = Connect();
  ASSERT_OK(brief->RegisterBuffer(memory));
  EXPECT_THAT(brief->SetBatch(items), testing::Each(Is(Code::kOk)));
  ASSERT_TRUE(Eventually([&] { return listed("qp", "type RC state RTS") == 12; }));
  ASSERT_OK(brief->UnregisterBuffer(memory));
  EXPECT_EQ(listed("mr", StrCat("mrlen ", memory.size(), " ")), 0);
}

TEST_P(VerbsTransfers, TheLastWriteOfAKeyInABatchWins) {
  Start();
  const auto client = Connect();
  const std::string large(kMiB, 'a');
  const std::string other(256 * kKiB, 'b');
  for (int round = 0; round < 10; ++round) {
    const std::vector<KeyValue> items = {
        {"x", large}, {"x", other}, {"y", other}, {"y", large}, {"y", "small"}};
    ASSERT_THAT(client->SetBatch(items), testing::Each(Is(Code::kOk)));
    ASSERT_TRUE(ValueOf(*client, "x") == other);
    ASSERT_EQ(ValueOf(*client, "y"), "small");
  }
}

// The guest has one node, and its device is on none, so the test supplies the device's folder.
TEST_P(VerbsTransfers, MemoryComesFromTheDevicesNumaNode) {
  const auto preferring = [] {
    std::ifstream maps("/proc/self/numa_maps");
    std::string found;
    for (std::string line; std::getline(maps, line);) {
      if (line.find("prefer:0") != std::string::npos) found += line;
    }
    return found;
  };
  ASSERT_EQ(preferring(), "");
  const std::filesystem::path folder =
      std::filesystem::temp_directory_path() / StrCat("card-", getpid());
  std::filesystem::create_directories(folder / "device");
  std::ofstream(folder / "device/numa_node") << "0\n";
  const std::string real = Device().ibdev_path;
  const auto set_path = [](const std::string& path) { *CopyTo(Device().ibdev_path, path) = 0; };
  set_path(folder);
  Start();
  set_path(real);
  std::filesystem::remove_all(folder);
  EXPECT_THAT(preferring(), testing::HasSubstr("memfd:leasekv"));
}

}  // namespace
}  // namespace leasekv
