// lease_for and the prefix query, on a clock that the test drives.

#include "tests/support/matchers.h"
#include "tests/support/rig.h"

namespace leasekv::server {
namespace {

class LeaseFor : public testing::TestWithParam<LeaseOptions::Policy> {
 protected:
  // Writes and reads twenty times the memory in `span`.
  void Flood(Duration span) {
    constexpr int kWrites = 2000;
    for (int i = 0; i < kWrites; ++i) {
      const std::string key = StrCat("flood ", next_flood_key_++);
      ASSERT_OK(client->Set(key, block));
      rig.Pass(span / kWrites);
      ValueOf(*client, key);
    }
  }

  size_t Prefix(const std::vector<std::string_view>& keys, Duration lease_for = 0ns) {
    size_t count = 0;
    EXPECT_OK(client->LongestPrefix(keys, &count, {.lease_for = lease_for}));
    return count;
  }

  Rig rig{kMiB, {.lease = {.policy = GetParam()}}};
  std::unique_ptr<Client> client = rig.NewClient();
  const std::string block = std::string(10'000, 'b');

 private:
  int next_flood_key_ = 0;
};
INSTANTIATE_TEST_SUITE_P(With, LeaseFor,
                         testing::Values(LeaseOptions::Policy::kStaged,
                                         LeaseOptions::Policy::kLease));

TEST_P(LeaseFor, KeepsAPutAndAPrefixForTheTermAndNothingPastTheGap) {
  Flood(10s);
  ASSERT_OK(client->Set("put", block, {.lease_for = 30s}));
  for (const char* key : {"first", "second", "past the gap"}) ASSERT_OK(client->Set(key, block));
  EXPECT_EQ(Prefix({"first", "second", "gap", "past the gap"}, 30s), 2);
  Flood(29s);
  EXPECT_EQ(Prefix({"put", "first", "second", "past the gap"}), 3);
  Flood(10s);
  std::map<std::string, double> leases;
  EXPECT_TRUE(client->Leases("put", &leases).IsNotFound() ||
              leases.at("residency_promised_s") <= 1);
}

TEST_P(LeaseFor, IsBoundedByTheMemoryAndNeverBlocksAWrite) {
  std::vector<std::string> promised;
  Status status;
  while ((status = client->Set(StrCat(promised.size()), block, {.lease_for = 60s})).ok()) {
    promised.push_back(StrCat(promised.size()));
    ASSERT_LT(promised.size(), 100);
  }
  EXPECT_THAT(status, Is(Code::kNotLeased, "more --memory"));
  EXPECT_GT(promised.size(), 70);
  const std::string unpromised = StrCat(promised.size());
  EXPECT_EQ(Prefix({"0", unpromised}), 2);
  EXPECT_EQ(Prefix({"0", unpromised}, 1s), 1);
  Flood(50s);
  EXPECT_EQ(Prefix({promised.begin(), promised.end()}), promised.size());
  EXPECT_OK(client->Delete("0"));
  EXPECT_THAT(client->Set("key", "v", {.lease_for = 61s}),
              Is(Code::kInvalidArgument, "60 seconds"));
}

TEST_P(LeaseFor, AConditionalWriteNeverEvictsItsOwnKeyFromMemoryThatIsAllPromised) {
  for (int i = 0; client->Set(StrCat(i), block, {.lease_for = 60s}).ok();) ++i;
  for (size_t size = 1000; size < rig.layout().assured_value_bytes; size += 5000) {
    for (const bool append : {false, true}) {
      const std::string old(size, 'o');
      ASSERT_OK(client->Set("key", old));
      std::string value;
      RecordInfo info;
      ASSERT_OK(client->Get("key", &value, &info));
      const std::string longer = old + std::string(100, '+');
      const Status status = append ? client->Append("key", longer.substr(size))
                                   : client->CompareAndSet("key", longer, info.version);
      if (!status.ok()) {
        EXPECT_THAT(status, Is(Code::kNoRoom));
        EXPECT_GT(2 * size, rig.layout().assured_value_bytes);
      }
      ASSERT_TRUE(ValueOf(*client, "key") == (status.ok() ? longer : old)) << size;
    }
  }
}

}  // namespace
}  // namespace leasekv::server
