#pragma once

#include <memory>
#include <optional>
#include <span>
#include <unordered_map>
#include <vector>

#include "tests/history/history.h"

// What one key may do when events come one at a time.

namespace leasekv::history {

inline constexpr uint64_t kAbsent = 0;
// Stands for every value that no event asks about, so that such values compare equal.
inline constexpr uint64_t kUnnamed = UINT64_MAX;

// When a value disappears with no call to remove it.
struct Vanishing {
  Duration earliest = Duration::max();
  Duration latest = Duration::max();  // A call that starts after this cannot find the value.

  bool operator==(const Vanishing&) const = default;
};

using Evictions = std::unordered_map<uint64_t, Vanishing>;  // By value.

struct KeyState {
  uint64_t value = kAbsent;
  Vanishing expiry;
  Vanishing eviction;

  bool MayVanishBy(Duration now) const {
    return std::min(expiry.earliest, eviction.earliest) <= now;
  }
  // Makes states equal that differ only in how long ago they became free to vanish.
  void ForgetTimesUpTo(Duration now);

  bool operator==(const KeyState&) const = default;
};

// An event, as what it needs of the key and what it does to it.
struct Step {
  enum class Needs : uint8_t { kNothing, kAbsence, kPresence, kOperand, kOtherThanOperand };
  enum class Does : uint8_t { kNothing, kReplace, kSetExpiry, kEdit, kAddOne };

  Needs needs = Needs::kNothing;
  uint64_t operand = kAbsent;
  Does does = Does::kNothing;
  KeyState result;
  const Event* event = nullptr;
  std::shared_ptr<const Evictions> evictions;  // For kAddOne, whose result is not known beforehand.

  // Whether it may come at any time after its start, or never.
  bool optional() const { return event->code == Code::kUnknownOutcome; }

  // The state after this step, unless it cannot come in `state`.
  std::optional<KeyState> After(const KeyState& state) const;
};

// The steps for one key's events. Evictions become part of the value that they name, and failures
// that tell nothing are left out.
std::vector<Step> StepsFor(std::span<const Event* const> events, const CheckOptions& options);

}  // namespace leasekv::history
