// Loads that are unfair to a server, and a server that is unfair to a client.

#include "client/client_impl.h"
#include "common/random.h"
#include "tests/support/matchers.h"
#include "tests/support/rig.h"

namespace leasekv {
namespace {

TEST(Pressure, KeysChosenToCollideFillOnlyTheirOwnBucket) {
  Rig rig(kMiB, {.lease = {.fixed_term = 1s}});
  const auto client = rig.NewClient();
  const proto::Geometry& geometry = rig.engine().geometry();
  int refused = 0;
  for (int number = 0, colliding = 0; colliding < 2000; ++number) {
    const std::string key = StrCat(number);
    if (geometry.HomeBucket(geometry.HashKey(key)) != 0) continue;
    const Status stored =
        client->Set(key, colliding++ % 100 == 0 ? std::string(20 * kKiB, 'v') : "v");
    ASSERT_THAT(stored.code(), testing::AnyOf(Code::kOk, Code::kNoRoom));
    ASSERT_EQ(ValueOf(*client, key) == kMiss, !stored.ok());
    refused += stored.ok() ? 0 : 1;
  }
  EXPECT_EQ(Stat(*client, "records"), server::Index::kMaxEntriesPerBucket);
  EXPECT_GT(refused, 0);

  // They keep others out only while their leases are promised.
  rig.Pass(2s);
  for (int number = 0; number < 1000; ++number) {
    const std::string key = StrCat("other", number);
    ASSERT_OK(client->Set(key, "v"));
  }
  ASSERT_OK(client->Flush());
  EXPECT_EQ(Stat(*client, "used_bytes"), 0);
}

TEST(Pressure, BurstsOfOneSizeStarveNoOther) {
  Rig rig(4 * kMiB);
  const auto client = rig.NewClient();
  constexpr std::array<size_t, 3> kSizes = {100, 2000, 30'000};
  Random random(1);
  std::array<int, kSizes.size()> hits{};
  for (int round = 0; round < 8; ++round) {
    for (int i = 0; i < 200; ++i)
      ASSERT_OK(
          client->Set(StrCat("burst", round, "/", i), std::string(kSizes[round % 2 + 1], 'b')));
    hits = {};
    for (int i = 0; i < 900; ++i, rig.clock().SleepFor(5ms)) {
      const size_t kind = i % kSizes.size();
      const std::string key = StrCat(kind, "/", random.Below(40));
      if (ValueOf(*client, key) != kMiss) {
        ++hits[kind];
      } else {
        ASSERT_OK(client->Set(key, std::string(kSizes[kind], 'v')));
      }
    }
  }
  EXPECT_THAT(hits, testing::Each(testing::Ge(270)));
}

TEST(Pressure, AClientWhoseEveryConnectionFailsTriesAboutOnceASecond) {
  struct Refuser final : client::Dialer {
    explicit Refuser(int& count) : attempts(count) {}
    Result<client::Link> Dial(Deadline& /*deadline*/) override {
      ++attempts;
      return Error(Code::kUnavailable, "refused");
    }
    int& attempts;
  };
  ManualClock clock;
  int attempts = 0;
  Client client(NewImpl(Options{.timeout = 10ms}, std::make_unique<Refuser>(attempts), clock));
  for (const Instant end = clock.Now() + 100s; clock.Now() < end;)
    ASSERT_THAT(client.Exists("key"), Is(Code::kUnavailable, "refused"));
  EXPECT_THAT(attempts, testing::AllOf(testing::Gt(100), testing::Lt(200)));
}

TEST(Pressure, AnAttemptToConnectThatIsNeverAnsweredDoesNotUseUpALongTimeout) {
  struct Silent final : client::Dialer {
    explicit Silent(Clock& its_clock) : clock(its_clock) {}
    Result<client::Link> Dial(Deadline& deadline) override {
      if (std::exchange(was_tried, true)) return Error(Code::kPermissionDenied, "answered");
      clock.SleepFor(deadline.Remaining());
      return proto::NoAnswer(deadline);
    }
    Clock& clock;
    bool was_tried = false;
  };
  ManualClock clock;
  Client client(NewImpl(Options{.timeout = 60s}, std::make_unique<Silent>(clock), clock));
  EXPECT_THAT(client.Exists("key"), Is(Code::kPermissionDenied));
}

}  // namespace
}  // namespace leasekv
