// Making room for a large value among many small ones, in steps.

#include "common/random.h"
#include "tests/support/matchers.h"
#include "tests/support/patterns.h"
#include "tests/support/rig.h"

namespace leasekv::server {
namespace {

constexpr size_t kLargeBytes = 1500 * kKiB;

class LargeWrite : public testing::TestWithParam<LeaseOptions::Policy>, StoreObserver {
 protected:
  // Rewriting at random scatters the order of eviction over the arena, so records must move too.
  LargeWrite() {
    for (int i = 0; i < 150'000; ++i) SetSmall(random_.Below(200'000));
    rig_.Pass(2s);
  }

  void OnStep() override { ++changes_; }
  void OnEvict(const proto::RecordHeader& /*record*/) override {}

  static std::string SmallValue(const std::string& key) {
    return Pattern(key, 0, 100 + Hash(key, 0) % 100);
  }
  void SetSmall(uint64_t number) {
    const std::string key = StrCat("key", number);
    ASSERT_OK(client_->Set(key, SmallValue(key)));
  }
  Progress Step(Execution& execution) {
    return rig_.engine().BeginUpload(execution, rig_.engine().Now());
  }

  void ExpectSmallRecordsWhole(int others) {
    int found = 0;
    for (int number = 0; number < 300'000; ++number) {
      const std::string key = StrCat("key", number);
      if (const std::string value = ValueOf(*client_, key); value != kMiss) {
        ASSERT_EQ(value, SmallValue(key));
        ++found;
      }
    }
    EXPECT_EQ(Stat(*client_, "records"), found + others);
  }

  const proto::Command set_{.op = proto::Op::kSet, .key = "large"};
  Random random_{1};
  uint64_t changes_ = 0;
  Rig rig_{16 * kMiB, {.lease = {.policy = GetParam()}, .observer = this}};
  const std::unique_ptr<Client> client_ = rig_.NewClient();
};
INSTANTIATE_TEST_SUITE_P(Policies, LargeWrite,
                         testing::Values(LeaseOptions::Policy::kStaged,
                                         LeaseOptions::Policy::kLease));

TEST_P(LargeWrite, TakesShortStepsAndIsNotStarvedByOtherWrites) {
  Execution large(set_, kNoConnection, kLargeBytes);
  int steps = 0;
  for (Progress progress = Progress::kPartial; progress != Progress::kDone; ++steps) {
    changes_ = 0;
    progress = Step(large);
    ASSERT_NE(progress, Progress::kWaiting);
    ASSERT_LT(changes_, 1500) << "a move is four changes, and an eviction two";
    ASSERT_LT(steps, 1000);
    for (int i = 0; i < 100; ++i) SetSmall(200'000 + steps * 100 + i);
  }
  EXPECT_GT(steps, 100);
  EXPECT_GT(Stat(*client_, "moves"), 1000);

  const std::string value = Pattern("large", 0, kLargeBytes);
  large.upload()->Append(value);
  ASSERT_EQ(rig_.engine().Advance(large, rig_.engine().Now()), Progress::kDone);
  ASSERT_OK(large.outcome.status);
  EXPECT_TRUE(ValueOf(*client_, "large") == value);
  ExpectSmallRecordsWhole(/*others=*/1);
}

TEST_P(LargeWrite, GivesItsMemoryBackIfItIsAbandoned) {
  {
    Execution large(set_, kNoConnection, kLargeBytes);
    const double moves = Stat(*client_, "moves");
    while (Stat(*client_, "moves") < moves + 1000) ASSERT_EQ(Step(large), Progress::kPartial);
  }
  ExpectSmallRecordsWhole(/*others=*/0);
  ASSERT_OK(client_->Flush());
  ASSERT_GT(Stat(*client_, "used_bytes"), 0);
  rig_.Pass(1s);
  rig_.engine().Clean(rig_.engine().Now());
  EXPECT_EQ(Stat(*client_, "used_bytes"), 0);
}

TEST_P(LargeWrite, GoesOnWhileOtherWritesCompact) {
  Execution large(set_, kNoConnection, kLargeBytes);
  for (int steps = 0; Step(large) != Progress::kDone; ++steps) {
    ASSERT_LT(steps, 2000);
    ASSERT_OK(client_->Set("medium", Pattern("medium", steps, 1000 + random_.Below(10'000))));
  }
  ASSERT_NE(large.upload(), nullptr);
  ExpectSmallRecordsWhole(/*others=*/1);
}

}  // namespace
}  // namespace leasekv::server
