// Histories of real processes that are stopped, killed and restarted under way.

#include "tests/history/processes/suite.h"

#include <functional>

#include "tests/history/processes/deployment.h"

namespace leasekv::history {
namespace {

using enum Event::Kind;

constexpr size_t kMaxRounds = 20;

void InflictEveryFault(Deployment& deployment, size_t round) {
  const size_t victim = round % Deployment::kClientRoles.size();
  const size_t other = (round + 1) % Deployment::kClientRoles.size();
  const std::vector<std::function<void()>> faults = {
      [&] { deployment.PauseClient(victim, kReadLeaseTerm / 3); },
      [&] { deployment.RestartClient(victim); },
      [&] { deployment.PauseServer(kReadLeaseTerm / 3); },
      [&] { deployment.PauseClient(other, kShortTrustTerm + kReadLeaseTerm); },
      [&] { deployment.RestartServer(); },
      [&] { deployment.PauseServer(kShortTrustTerm + kReadLeaseTerm); }};
  ASSERT_TRUE(deployment.AwaitProgress()) << deployment.Logs();
  for (const auto& fault : faults) {
    fault();
    ASSERT_FALSE(testing::Test::HasFailure());
    ASSERT_TRUE(deployment.AwaitProgress()) << deployment.Logs();
  }
}

// What the run has not yet done often enough to be evidence, or "".
std::string Lacking(Deployment& deployment) {
  const std::vector<Event> events = deployment.board().journal.Events();
  const auto count = [&](Event::Kind kind, Code code) {
    return std::count_if(events.begin(), events.end(), [&](const Event& event) {
      return event.kind == kind && event.code == code;
    });
  };
  if (deployment.Recalls() < 100) return "recalls";
  if (count(kEvict, Code::kOk) < 100) return "evictions";
  if (count(kFlush, Code::kOk) == 0) return "flushes";
  if (count(kCompareAndSet, Code::kOk) == 0) return "compare-and-sets";
  // A call that is still under way is unknown too, but has no end.
  const bool unanswered = std::any_of(events.begin(), events.end(), [](const Event& event) {
    return event.code == Code::kUnknownOutcome && event.end != Duration::max();
  });
  return unanswered ? "" : "unanswered writes";
}

// Makes one of key 0's last reads return the value that the write before it replaced.
std::vector<Event> WithAStaleRead(std::vector<Event> events) {
  auto next = events.rbegin();
  Duration before = Duration::max();
  std::vector<Event*> found;
  for (const Event::Kind kind : {kGet, kSet, kSet}) {
    next = std::find_if(next, events.rend(), [&](const Event& event) {
      return event.key == 0 && event.kind == kind && event.code == Code::kOk && event.end < before;
    });
    if (next == events.rend()) return events;
    before = next->start;
    found.push_back(&*next);
  }
  found.front()->value = found.back()->value;
  return events;
}

std::vector<Event> WithoutEvictions(std::vector<Event> events) {
  std::erase_if(events, [](const Event& event) { return event.kind == kEvict; });
  return events;
}

void InflictFaultsUntilThereIsEvidence(Deployment& deployment) {
  ASSERT_FALSE(testing::Test::HasFailure());
  for (size_t round = 0; round == 0 || !Lacking(deployment).empty(); ++round) {
    ASSERT_LT(round, kMaxRounds) << "too few " << Lacking(deployment);
    ASSERT_NO_FATAL_FAILURE(InflictEveryFault(deployment, round));
  }
}

TEST_P(Histories, OfAStoreLoseNothingToEvictionsOrRestarts) {
  const TempFolder data;
  Deployment deployment(GetParam(), Host(), data.path());
  ASSERT_NO_FATAL_FAILURE(InflictFaultsUntilThereIsEvidence(deployment));
  EXPECT_GT(deployment.DiskReads(), 0);
  std::vector<Event> events = WithoutEvictions(deployment.Finish());
  std::erase_if(events, [](const Event& event) { return event.kind == kCrash; });
  EXPECT_EQ(deployment.board().leased_evictions, 0);
  for (const Event& event : events) ASSERT_NE(event.code, Code::kStorageError);
  // A TTL that spans a restart is measured by the wall clock.
  const Verdict verdict = Check(events, {.drift = 0.01});
  ASSERT_TRUE(verdict.linearizable) << verdict.report;
  EXPECT_FALSE(Check(WithAStaleRead(events)).linearizable);
}

TEST_P(Histories, AreLinearizableThroughPausesKillsAndRestarts) {
  Deployment deployment(GetParam(), Host(), /*data_dir=*/"");
  ASSERT_NO_FATAL_FAILURE(InflictFaultsUntilThereIsEvidence(deployment));
  RecordProperty("recalls", StrCat(deployment.Recalls()));
  const std::vector<Event> events = deployment.Finish();
  RecordProperty("events", StrCat(events.size()));
  RecordProperty("local_hits", StrCat(deployment.board().local_hits.load()));

  EXPECT_EQ(deployment.board().leased_evictions, 0);
  // Every value is of a size that always fits.
  for (const Event& event : events) {
    ASSERT_THAT(event.code,
                testing::Not(testing::AnyOf(Code::kInvalidArgument, Code::kNoRoom,
                                            Code::kPermissionDenied, Code::kProtocolError)));
  }
  const Verdict verdict = Check(events);
  ASSERT_TRUE(verdict.linearizable) << verdict.report;
  EXPECT_FALSE(Check(WithAStaleRead(events)).linearizable);
  EXPECT_FALSE(Check(WithoutEvictions(events)).linearizable);
}

}  // namespace
}  // namespace leasekv::history
