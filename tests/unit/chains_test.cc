// A head is never evicted before its tail.

#include <map>
#include <set>

#include "common/random.h"
#include "tests/support/matchers.h"
#include "tests/support/rig.h"

namespace leasekv::server {
namespace {

// Knows which pages are stored, and which of them follow which.
class Prompts final : public StoreObserver {
 public:
  void OnStep() override {}
  void OnEvict(const proto::RecordHeader& record) override {
    const std::string key(record.key());
    EXPECT_THAT(followers[key], testing::IsEmpty()) << key;
    followers[parents[key]].erase(key);
    parents.erase(key);
    ++evictions;
  }

  void Put(Client& client, const std::string& key, const std::string& parent, size_t size) {
    ASSERT_OK(client.Set(key, std::string(size, 'v'), {.after = parent}));
    followers[parents[key] = parent].insert(key);
  }

  std::map<std::string, std::string> parents;
  std::map<std::string, std::set<std::string>> followers;
  int evictions = 0;
};

class Chained : public testing::TestWithParam<std::tuple<LeaseOptions::Policy, uint32_t, size_t>> {
};
INSTANTIATE_TEST_SUITE_P(PolicyPartitionsAndSize, Chained,
                         testing::Combine(testing::Values(LeaseOptions::Policy::kStaged,
                                                          LeaseOptions::Policy::kLease),
                                          testing::Values(1, 4), testing::Values(2000, 40'000)));

TEST_P(Chained, ConversationsThatGrowAndBranchLoseOnlyTheirTails) {
  const auto [policy, partitions, largest] = GetParam();
  Layout layout = Layout::For(kMiB, 1);
  layout.partitions = partitions;
  Prompts prompts;
  Rig rig(layout, {.lease = {.policy = policy}, .observer = &prompts});
  const auto client = rig.NewClient();
  Random random(1);
  std::vector<std::string> ends;
  for (int page = 0; prompts.evictions < 3000 && !HasFailure();) {
    std::string parent =
        ends.empty() || random.Below(3) == 0
            ? ""
            : ends[ends.size() - 1 - random.Below(std::min<size_t>(ends.size(), 40))];
    if (!parent.empty() && random.Below(2) == 0) (void)ValueOf(*client, parent);
    for (uint64_t left = 1 + random.Below(12); left > 0; --left) {
      rig.clock().SleepFor(300ms);
      const std::string key = StrCat("page", ++page);
      prompts.Put(*client, key, std::exchange(parent, key),
                  largest / 2 + random.Below(largest / 2));
    }
    ends.push_back(parent);
  }
  EXPECT_EQ(Stat(*client, "records"), prompts.parents.size());
  EXPECT_GT(Stat(*client, "used_bytes"), 0.85 * Stat(*client, "capacity_bytes"));
  ASSERT_OK(client->Flush());
  EXPECT_EQ(Stat(*client, "chained_keys"), 0);
}

TEST(Chain, OutlivesYoungerRecordsWhileItsTailIsReadAndThenGoesAsAWhole) {
  Rig rig(kMiB);
  const auto client = rig.NewClient();
  const std::string page(5000, 'v');
  const std::vector<KeyValue> chain = {{"head", page}, {"middle", page}, {"tail", page}};
  ASSERT_THAT(client->SetBatch(chain, {.chain = true}), testing::Each(Is(Code::kOk)));
  int others = 0;
  for (; others < 1000; ++others, rig.clock().SleepFor(20ms)) {
    ASSERT_OK(client->Set(StrCat(others), page));
    ASSERT_TRUE(ValueOf(*client, "tail") == page);
  }
  EXPECT_OK(client->Exists("head"));
  for (; client->Exists("tail").ok(); ++others, rig.clock().SleepFor(20ms))
    ASSERT_OK(client->Set(StrCat(others), page));
  for (const int end = others + 2; others < end; ++others)
    ASSERT_OK(client->Set(StrCat(others), page));
  EXPECT_THAT(client->Exists("head"), Is(Code::kNotFound));
  EXPECT_EQ(Stat(*client, "chained_keys"), 0);
}

TEST(Chain, NeitherARingNorOneLongerThanTheMemoryNorAPromisedTailRefusesAWrite) {
  Rig rig(kMiB);
  const auto client = rig.NewClient();
  const std::string page(50'000, 'v');
  ASSERT_OK(client->Set("a", page, {.after = "b"}));
  ASSERT_OK(client->Set("b", page, {.after = "a"}));
  ASSERT_OK(client->Set("c", page, {.after = "c"}));
  for (int i = 1; i < 100; ++i) {
    ASSERT_OK(client->Set(StrCat(i), page, {.after = StrCat(i - 1)}));
    ASSERT_OK(client->Set(StrCat("pin", i), "", {.lease_for = 60s, .after = StrCat(i)}));
  }
  for (const char* key : {"a", "b", "c"}) EXPECT_THAT(client->Exists(key), Is(Code::kNotFound));
  EXPECT_THAT(client->Set("d", "", {.after = std::string(1025, 'k')}), Is(Code::kInvalidArgument));
}

}  // namespace
}  // namespace leasekv::server
