// The checker on random histories: small ones against brute force, and long ones.

#include <gtest/gtest.h>

#include <array>

#include "common/random.h"
#include "tests/history/history.h"

namespace leasekv::history {
namespace {

using enum Event::Kind;
using enum Code;

// One key, written apart from the checker's model so that the two can disagree.
struct Register {
  // Does the call, and returns its code.
  Code Call(const Event& event) {
    const bool needs_value = event.kind != kSet && event.kind != kAdd && event.kind != kFlush;
    if (needs_value && value == 0) return kNotFound;
    if (event.kind == kAdd && value != 0) return kAlreadyExists;
    if (event.kind == kCompareAndSet && value != event.expected) return kVersionMismatch;
    if (event.kind == kGet || event.kind == kExists) return kOk;
    if (event.kind != kTouch) value = event.value;
    ttl_from = event.ttl == 0ns ? nullptr : &event;
    return kOk;
  }

  uint64_t value = 0;
  const Event* ttl_from = nullptr;
};

struct Shape {
  size_t events;
  size_t actors;
  uint64_t unknown_one_in;
};

Event RandomCall(Random& random, uint64_t fresh_value) {
  constexpr std::array kKinds = {kGet, kGet, kGet,           kGet,    kExists, kSet,  kSet,
                                 kSet, kAdd, kCompareAndSet, kDelete, kTouch,  kFlush};
  Event event{.kind = kKinds[random.Below(kKinds.size())]};
  if (event.kind == kSet || event.kind == kAdd || event.kind == kCompareAndSet)
    event.value = fresh_value;
  if ((event.value != 0 || event.kind == kTouch) && random.Below(3) == 0)
    event.ttl = Duration(1 + random.Below(30));
  return event;
}

// What overlapping callers would record of a correct store.
std::vector<Event> TrueHistory(Random& random, const Shape& shape) {
  std::vector<Event> events;
  std::vector<std::pair<Duration, size_t>> moments;
  std::vector<Duration> free_from(shape.actors);
  for (size_t i = 0; i < shape.events; ++i) {
    Event& event = events.emplace_back(RandomCall(random, i + 1));
    event.actor = i % shape.actors;
    event.start = free_from[event.actor] + Duration(random.Below(4));
    Duration moment = event.start + Duration(random.Below(10));
    event.end = free_from[event.actor] = moment + Duration(random.Below(10));
    if (event.kind != kGet && event.kind != kExists && random.Below(shape.unknown_one_in) == 0) {
      event.code = kUnknownOutcome;
      if (random.Below(2) == 0) continue;
      moment += Duration(random.Below(40));
    }
    moments.emplace_back(moment, i);
  }
  std::sort(moments.begin(), moments.end());

  Register key;
  Duration ttl_start{0};
  uint64_t last_read = 0;
  for (const auto& [moment, index] : moments) {
    Event& event = events[index];
    if (key.ttl_from != nullptr && moment >= ttl_start + key.ttl_from->ttl) key = {};
    if (event.kind == kCompareAndSet) event.expected = last_read;
    const Code code = key.Call(event);
    if (key.ttl_from == &event) ttl_start = moment;
    if (event.kind == kGet && code == kOk) event.value = last_read = key.value;
    if (event.code != kUnknownOutcome) event.code = code;
  }
  return events;
}

// Tries every order of `left`, with an expiry wherever one is allowed.
bool SomeOrderFits(const std::vector<const Event*>& left, const Register& key) {
  Duration first_end = Duration::max();
  for (const Event* event : left) {
    if (event->code != kUnknownOutcome) first_end = std::min(first_end, event->end);
  }
  if (first_end == Duration::max()) return true;
  const Event* timer = key.ttl_from;
  if (timer != nullptr && timer->start + timer->ttl <= first_end && SomeOrderFits(left, {}))
    return true;
  for (const Event* event : left) {
    if (event->start > first_end) continue;
    if (timer != nullptr && timer->code == kOk && event->start > timer->end + timer->ttl) continue;
    Register next = key;
    const Code code = next.Call(*event);
    if (event->code != kUnknownOutcome && event->code != code) continue;
    if (event->kind == kGet && code == kOk && event->value != next.value) continue;
    std::vector<const Event*> rest = left;
    std::erase(rest, event);
    if (SomeOrderFits(rest, next)) return true;
  }
  return false;
}

void ChangeOneAnswer(Random& random, std::vector<Event>& events) {
  Event& event = events[random.Below(events.size())];
  if (event.kind == kSet || event.kind == kFlush) return;
  const Code refusal = event.kind == kAdd ? kAlreadyExists : kNotFound;
  event.code = event.code == kOk ? refusal : kOk;
  if (event.kind == kCompareAndSet && random.Below(2) == 0) event.code = kVersionMismatch;
  if (event.kind == kGet) event.value = 1 + random.Below(events.size());
}

TEST(Search, AgreesWithBruteForce) {
  constexpr int kSeeds = 20000;
  int passed = 0;
  for (int seed = 0; seed < kSeeds; ++seed) {
    Random random(seed);
    std::vector<Event> events = TrueHistory(random, {10, 1 + random.Below(4), 2 + random.Below(6)});
    for (int change = 0; change < 2; ++change) ChangeOneAnswer(random, events);
    std::vector<const Event*> all;
    all.reserve(events.size());
    for (const Event& event : events) all.push_back(&event);
    const Verdict verdict = Check(events);
    ASSERT_EQ(verdict.linearizable, SomeOrderFits(all, {})) << "seed " << seed << "\n"
                                                            << verdict.report;
    passed += verdict.linearizable ? 1 : 0;
  }
  EXPECT_GT(passed, kSeeds / 5);
  EXPECT_LT(passed, kSeeds * 4 / 5);
}

// A search that blows up or recurses does not finish this.
TEST(Search, JudgesLongHistoriesWithUnknownOutcomes) {
  for (const Shape& shape : {Shape{20000, 8, 500}, Shape{3000, 4, 20}, Shape{3000, 1, 10}}) {
    Random random(1);
    std::vector<Event> events = TrueHistory(random, shape);
    const Verdict verdict = Check(events);
    EXPECT_TRUE(verdict.linearizable) << verdict.report;

    const auto old = std::find_if(events.begin(), events.end(), [](const Event& event) {
      return event.kind == kSet && event.code == kOk;
    });
    events.push_back({.kind = kGet,
                      .value = old->value,
                      .start = events.back().start,
                      .end = events.back().end});
    EXPECT_FALSE(Check(events).linearizable);
  }
}

}  // namespace
}  // namespace leasekv::history
