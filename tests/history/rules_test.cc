// For each of the checker's rules, a history that passes and a near twin that fails.

#include <gmock/gmock.h>

#include "tests/history/history.h"
#include "tests/history/pair.h"

namespace leasekv::history {
namespace {

using enum Event::Kind;
using enum Code;

// An event of key 0 that lasts from `start` to 5 ns later, unless told otherwise.
struct At : Event {
  At(int64_t from, Kind what, uint64_t with = 0, Code result = kOk)
      : Event{.kind = what,
              .value = with,
              .code = result,
              .start = Duration(from),
              .end = Duration(from + 5)} {}

  At Until(int64_t time) { return end = Duration(time), *this; }
  At Ttl(int64_t time) { return ttl = Duration(time), *this; }
  At Expecting(uint64_t old) { return expected = old, *this; }
  At OfKey(uint64_t other) { return key = other, *this; }
};

At Miss(int64_t start) { return {start, kGet, 0, kNotFound}; }

// Whether `history` passes with `good` added and fails with `bad` added instead.
testing::AssertionResult Separates(std::vector<Event> history, const Event& good, const Event& bad,
                                   const CheckOptions& options = {}) {
  history.push_back(good);
  const Verdict verdict = Check(history, options);
  if (!verdict.linearizable) return testing::AssertionFailure() << verdict.report;
  history.back() = bad;
  if (Check(history, options).linearizable) return testing::AssertionFailure() << "the twin passed";
  return testing::AssertionSuccess();
}

TEST(Rules, AGetReturnsTheLatestWrite) {
  const std::vector<Event> writes = {At(0, kSet, 1), At(10, kSet, 2)};
  EXPECT_TRUE(Separates(writes, At(15, kGet, 1), At(16, kGet, 1)));
  EXPECT_TRUE(Separates(writes, At(5, kGet, 2), At(4, kGet, 2)));
  EXPECT_TRUE(Separates(writes, At(20, kGet, 2), At(20, kGet, 3)));
  EXPECT_TRUE(Separates(writes, Miss(20).OfKey(1), At(20, kGet, 2).OfKey(1)));
}

TEST(Rules, ReadersAgreeOnWhenAWriteHappened) {
  EXPECT_TRUE(Separates({At(0, kSet, 1), At(10, kSet, 2).Until(99), At(30, kGet, 2)},
                        At(20, kGet, 1), At(40, kGet, 1)));
}

TEST(Rules, AnAppendBuildsOnTheLatestValueAndKeepsItsTtl) {
  const std::vector<Event> writes = {At(0, kSet, 1), At(10, kSet, 2).Ttl(100)};
  EXPECT_TRUE(Separates(writes, At(20, kAppend, 3).Expecting(2), At(20, kAppend, 3).Expecting(1)));
  const std::vector<Event> appended = {writes[1], At(20, kAppend, 3)};
  EXPECT_TRUE(Separates(appended, At(30, kGet, 3), At(30, kGet, 2)));
  EXPECT_TRUE(Separates(appended, Miss(200), At(200, kGet, 3)));
  EXPECT_TRUE(Separates({}, At(0, kAppend, 3, kNotFound), At(0, kAppend, 3)));
}

TEST(Rules, AReplaceNeedsTheKey) {
  EXPECT_TRUE(Separates({}, At(0, kReplace, 1, kNotFound), At(0, kReplace, 1)));
  EXPECT_TRUE(Separates({At(0, kSet, 1)}, At(10, kReplace, 2), At(10, kReplace, 2, kNotFound)));
  EXPECT_TRUE(Separates({At(0, kSet, 1), At(10, kReplace, 2)}, At(20, kGet, 2), At(20, kGet, 1)));
}

// Whether keys 0 and 1 pass as a pair, once `writes` are made to both. Each must pass by itself.
bool IsAtomic(const std::vector<Event>& writes, std::vector<Event> history) {
  for (Event write : writes) {
    history.push_back(write);
    write.key = 1;
    write.value += write.kind == kSet ? 1 : 0;
    history.push_back(write);
  }
  EXPECT_TRUE(Check(history).linearizable);
  return CheckPair(history, 0).linearizable;
}

TEST(Rules, NobodySeesHalfOfAWriteToAPair) {
  for (const Code code : {kOk, kUnknownOutcome}) {
    const std::vector<Event> writes = {At(0, kSet, 10), At(10, kSet, 20, code).Until(99)};
    EXPECT_TRUE(IsAtomic(writes, {At(20, kGet, 11).OfKey(1), At(30, kGet, 20)}));
    EXPECT_FALSE(IsAtomic(writes, {At(20, kGet, 20), At(30, kGet, 11).OfKey(1)}));
    EXPECT_FALSE(IsAtomic(writes, {At(20, kGet, 21).OfKey(1), At(30, kGet, 10)}));
  }
  const std::vector<Event> deleted = {At(0, kSet, 10), At(10, kDelete).Until(99)};
  EXPECT_TRUE(IsAtomic(deleted, {At(20, kGet, 10), Miss(30).OfKey(1)}));
  EXPECT_FALSE(IsAtomic(deleted, {Miss(20).OfKey(1), At(30, kGet, 10)}));
}

TEST(Rules, OnlyALossPartsAPair) {
  const std::vector<Event> writes = {At(0, kSet, 10).Until(99)};
  const At hit(20, kGet, 10);
  EXPECT_FALSE(IsAtomic(writes, {hit, Miss(30).OfKey(1)}));
  EXPECT_TRUE(IsAtomic(writes, {hit, Miss(30).OfKey(1), At(26, kEvict, 11).OfKey(1)}));
  EXPECT_FALSE(IsAtomic(writes, {hit, Miss(30).OfKey(1), At(50, kEvict, 11).OfKey(1)}));
}

TEST(Rules, NoIncrementIsLostOrDoneTwice) {
  const At first = At(10, kIncrement, 101).Expecting(100);
  EXPECT_TRUE(Separates({At(0, kSet, 100), first}, At(10, kIncrement, 102).Expecting(101), first));
  const std::vector<Event> unsure = {At(0, kSet, 100), At(10, kIncrement, 0, kUnknownOutcome)};
  EXPECT_TRUE(Separates(unsure, At(20, kGet, 100), At(20, kGet, 102)));
  EXPECT_TRUE(Separates(unsure, At(20, kGet, 101), At(4, kGet, 101)));
  EXPECT_TRUE(
      Separates({unsure[0], unsure[1], Miss(40)}, At(30, kEvict, 101), At(30, kEvict, 102)));
}

TEST(Rules, AMissNeedsACauseAndIsFinal) {
  for (const At& cause :
       {At(10, kDelete), At(10, kFlush).OfKey(7), At(10, kCrash).OfKey(7), At(10, kEvict, 1),
        At(10, kSet, 2, kNoRoom), At(10, kSet, 2, kInvalidArgument)}) {
    EXPECT_TRUE(Separates({At(0, kSet, 1), Miss(20)}, cause, At(10, kDelete, 0, kUnavailable)));
    EXPECT_TRUE(Separates({At(0, kSet, 1), cause}, At(12, kGet, 1), At(20, kGet, 1)));
    EXPECT_TRUE(Separates({At(0, kSet, 1), At(cause).Until(99), Miss(30)}, At(20, kGet, 1),
                          At(40, kGet, 1)));
  }
}

TEST(Rules, ATtlCountsFromItsWrite) {
  const std::vector<Event> write = {At(0, kSet, 1).Ttl(300)};
  EXPECT_TRUE(Separates(write, Miss(295), Miss(294)));
  EXPECT_TRUE(Separates(write, At(305, kGet, 1), At(306, kGet, 1)));
  EXPECT_TRUE(Separates(write, Miss(195), Miss(194), {.drift = 0.5}));
  EXPECT_TRUE(Separates(write, At(605, kGet, 1), At(606, kGet, 1), {.drift = 0.5}));
}

TEST(Rules, AnExpiredValueNeverReturns) {
  EXPECT_TRUE(Separates({At(0, kSet, 1).Until(90).Ttl(100), Miss(120)}, At(110, kGet, 1),
                        At(130, kGet, 1)));
}

TEST(Rules, ATtlEndsWithItsValue) {
  EXPECT_TRUE(Separates({At(0, kSet, 1).Ttl(50), At(10, kSet, 2)}, At(99, kGet, 2), Miss(99)));
}

TEST(Rules, TouchReplacesTheTtlAndKeepsTheVersion) {
  const At write = At(0, kSet, 1).Ttl(100);
  EXPECT_TRUE(
      Separates({write, At(10, kTouch)}, At(200, kCompareAndSet, 2).Expecting(1), Miss(200)));
  EXPECT_TRUE(Separates({write, At(10, kTouch).Ttl(20)}, Miss(40), At(40, kGet, 1)));
  EXPECT_TRUE(Separates({write}, At(200, kTouch, 0, kNotFound), At(200, kTouch)));
}

TEST(Rules, AnEvictionRemovesOnlyTheValueThatItNames) {
  const int64_t never = Duration::max().count();
  const std::vector<Event> writes = {At(0, kSet, 1), At(20, kSet, 2), Miss(30)};
  EXPECT_TRUE(Separates(writes, At(10, kEvict, 2).Until(never), At(10, kEvict, 1).Until(never)));
  EXPECT_TRUE(Separates(writes, At(35, kEvict, 2), At(36, kEvict, 2)));
}

TEST(Rules, ARefusedAddOrCompareAndSetChangesNothing) {
  for (const At& refused :
       {At(10, kAdd, 2, kNoRoom), At(10, kCompareAndSet, 2, kNoRoom).Expecting(1),
        At(10, kSet, 2, kDeadlineExceeded)}) {
    EXPECT_TRUE(Separates({At(0, kSet, 1), refused}, At(20, kGet, 1), Miss(20)));
    EXPECT_TRUE(Separates({At(0, kSet, 1), refused}, At(20, kGet, 1), At(20, kGet, 2)));
  }
}

TEST(Rules, EveryAnswerIsAnObservation) {
  const std::vector<Event> present = {At(0, kSet, 1), At(10, kSet, 2)};
  EXPECT_TRUE(Separates(present, At(20, kAdd, 3, kAlreadyExists), At(20, kAdd, 3)));
  EXPECT_TRUE(Separates({}, At(20, kAdd, 3), At(20, kAdd, 3, kAlreadyExists)));
  for (const Event::Kind kind : {kExists, kDelete, kTouch}) {
    EXPECT_TRUE(Separates(present, At(20, kind), At(20, kind, 0, kNotFound)));
    EXPECT_TRUE(Separates({}, At(20, kind, 0, kNotFound), At(20, kind)));
  }
  const auto swap = [](uint64_t old, Code code) {
    return At(20, kCompareAndSet, 3, code).Expecting(old);
  };
  EXPECT_TRUE(Separates(present, swap(2, kOk), swap(1, kOk)));
  EXPECT_TRUE(Separates(present, swap(1, kVersionMismatch), swap(2, kVersionMismatch)));
  EXPECT_TRUE(Separates(present, swap(1, kVersionMismatch), swap(1, kNotFound)));
  EXPECT_TRUE(Separates({}, swap(1, kNotFound), swap(1, kVersionMismatch)));
}

TEST(Rules, AnUnknownWriteHappensLaterOrNeverButNotTwice) {
  const At unknown(10, kSet, 2, kUnknownOutcome);
  EXPECT_TRUE(Separates({At(0, kSet, 1), unknown}, At(99, kGet, 1), Miss(99)));
  EXPECT_TRUE(Separates({unknown, At(30, kSet, 3)}, At(99, kGet, 2), At(0, kGet, 2)));
  EXPECT_TRUE(
      Separates({unknown, At(20, kGet, 2), At(30, kSet, 3)}, At(99, kGet, 3), At(99, kGet, 2)));
  EXPECT_TRUE(Separates({unknown, At(20, kDelete)}, Miss(30), At(30, kExists)));
}

TEST(Rules, AnUnknownWritesTtlHasNoUpperBound) {
  const std::vector<Event> seen = {At(0, kSet, 1, kUnknownOutcome).Ttl(100), At(10, kGet, 1)};
  EXPECT_TRUE(Separates(seen, At(999, kGet, 1), Miss(94)));
}

TEST(Rules, AnUnknownRemovalExplainsOneMiss) {
  for (const At& removal :
       {At(10, kDelete, 0, kUnknownOutcome), At(10, kFlush, 0, kUnknownOutcome),
        At(10, kTouch, 0, kUnknownOutcome).Ttl(1), At(10, kSet, 9, kUnknownOutcome).Ttl(1)}) {
    EXPECT_TRUE(Separates({At(0, kSet, 1), removal, At(20, kGet, 1), Miss(30), At(40, kSet, 2)},
                          At(50, kGet, 2), Miss(50)));
  }
}

TEST(Rules, AnUnknownTouchMayLengthenALifeButNotRestoreIt) {
  EXPECT_TRUE(Separates({At(0, kSet, 1).Ttl(50), At(99, kGet, 1)},
                        At(55, kTouch, 0, kUnknownOutcome), At(56, kTouch, 0, kUnknownOutcome)));
}

TEST(Rules, TheRightUnknownWriteIsKeptForLater) {
  // Either explains the first answer, but only the set explains the mismatch.
  const std::vector<Event> history = {At(0, kSet, 1, kUnknownOutcome), At(20, kExists),
                                      At(30, kSet, 3),
                                      At(40, kCompareAndSet, 4, kVersionMismatch).Expecting(3)};
  EXPECT_TRUE(
      Separates(history, At(10, kAdd, 2, kUnknownOutcome), At(26, kAdd, 2, kUnknownOutcome)));
}

TEST(Rules, TheReportNamesTheKeyAndMarksTheEvent) {
  const Verdict verdict =
      Check({At(0, kSet, 1).OfKey(7), At(10, kSet, 2).OfKey(7), At(20, kGet, 1).OfKey(7)});
  EXPECT_THAT(verdict.report, testing::StartsWith("key 7: "));
  EXPECT_THAT(verdict.report,
              testing::HasSubstr("  [10, 15] actor 0 set 2: ok\n> [20, 25] actor 0 get 1: ok\n"));
}

}  // namespace
}  // namespace leasekv::history
