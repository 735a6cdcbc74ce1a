#include "tests/history/model.h"

#include <cmath>
#include <unordered_set>

namespace leasekv::history {
namespace {

using Kind = Event::Kind;
using Needs = Step::Needs;
using Does = Step::Does;

Duration LatestMoment(const Event& event) {
  return event.code == Code::kUnknownOutcome ? Duration::max() : event.end;
}

Duration SaturatingSum(Duration time, double nanoseconds) {
  if (static_cast<double>(time.count()) + nanoseconds > 9e18) return Duration::max();
  return time + Duration(static_cast<int64_t>(nanoseconds));
}

Vanishing ExpiryOf(const Event& event, double drift) {
  if (event.ttl == 0ns) return {};
  const auto ttl = static_cast<double>(event.ttl.count());
  return {SaturatingSum(event.start, std::floor(ttl / (1 + drift))),
          SaturatingSum(LatestMoment(event), std::ceil(ttl / (1 - drift)))};
}

Step Success(const Event& event, const KeyState& written) {
  switch (event.kind) {
    case Kind::kGet:
      return {Needs::kOperand, event.value};
    case Kind::kExists:
      return {Needs::kPresence};
    case Kind::kSet:
      return {.does = Does::kReplace, .result = written};
    case Kind::kAdd:
      return {.needs = Needs::kAbsence, .does = Does::kReplace, .result = written};
    case Kind::kReplace:
      return {.needs = Needs::kPresence, .does = Does::kReplace, .result = written};
    case Kind::kCompareAndSet:
      return {Needs::kOperand, event.expected, Does::kReplace, written};
    case Kind::kDelete:
      return {.needs = Needs::kPresence, .does = Does::kReplace};
    case Kind::kTouch:
      return {.needs = Needs::kPresence,
              .does = Does::kSetExpiry,
              .result = {.expiry = written.expiry}};
    case Kind::kAppend:
    case Kind::kIncrement:
      if (event.value == 0) return {.needs = Needs::kPresence, .does = Does::kAddOne};
      return {event.expected == 0 ? Needs::kPresence : Needs::kOperand, event.expected, Does::kEdit,
              written};
    case Kind::kFlush:
    case Kind::kCrash:
      return {.does = Does::kReplace};
    case Kind::kEvict:
      break;
  }
  return {};
}

Vanishing EvictionOf(uint64_t value, const Evictions& evictions) {
  const auto eviction = evictions.find(value);
  return eviction == evictions.end() ? Vanishing() : eviction->second;
}

Step Failure(const Event& event) {
  switch (event.code) {
    case Code::kNotFound:
      return {Needs::kAbsence};
    case Code::kAlreadyExists:
      return {Needs::kPresence};
    case Code::kVersionMismatch:
      return {Needs::kOtherThanOperand, event.expected};
    case Code::kNoRoom:
    case Code::kInvalidArgument:
      return {.does = event.kind == Kind::kSet ? Does::kReplace : Does::kNothing};
    default:
      return {};
  }
}

bool Admits(const Step& step, const KeyState& state) {
  if (step.needs == Needs::kNothing) return true;
  if (state.value == kAbsent) return step.needs == Needs::kAbsence;
  if (step.event->start > std::min(state.expiry.latest, state.eviction.latest)) return false;
  if (step.needs == Needs::kOperand) return state.value == step.operand;
  if (step.needs == Needs::kOtherThanOperand) return state.value != step.operand;
  return step.needs == Needs::kPresence;
}

}  // namespace

void KeyState::ForgetTimesUpTo(Duration now) {
  if (expiry.earliest <= now) expiry.earliest = Duration::min();
  if (eviction.earliest <= now) eviction.earliest = Duration::min();
}

std::optional<KeyState> Step::After(const KeyState& state) const {
  if (!Admits(*this, state)) return std::nullopt;
  if (does == Does::kSetExpiry) return KeyState{state.value, result.expiry, state.eviction};
  if (does == Does::kEdit) return KeyState{result.value, state.expiry, result.eviction};
  if (does == Does::kAddOne)
    return KeyState{state.value + 1, state.expiry, EvictionOf(state.value + 1, *evictions)};
  return does == Does::kReplace ? result : state;
}

std::vector<Step> StepsFor(std::span<const Event* const> events, const CheckOptions& options) {
  std::unordered_set<uint64_t> named;
  const auto evictions = std::make_shared<Evictions>();
  bool counts = false;  // Then every value matters, as the start of later ones.
  for (const Event* event : events) {
    if (event->kind == Kind::kGet) named.insert(event->value);
    if (event->expected != 0) named.insert(event->expected);
    if (event->kind == Kind::kEvict)
      (*evictions)[event->value] = {event->start, LatestMoment(*event)};
    counts |= event->kind == Kind::kIncrement;
  }

  std::vector<Step> steps;
  for (const Event* event : events) {
    const KeyState written{counts || named.contains(event->value) ? event->value : kUnnamed,
                           ExpiryOf(*event, options.drift), EvictionOf(event->value, *evictions)};
    const bool unknown = event->code == Code::kUnknownOutcome;
    Step step = event->code == Code::kOk || unknown ? Success(*event, written) : Failure(*event);
    step.event = event;
    if (step.does == Does::kAddOne) step.evictions = evictions;
    if (step.does != Does::kNothing || (step.needs != Needs::kNothing && !unknown)) {
      steps.push_back(step);
    }
  }
  return steps;
}

}  // namespace leasekv::history
