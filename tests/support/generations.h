#pragma once

#include <atomic>

#include "common/random.h"
#include "tests/support/matchers.h"
#include "tests/support/patterns.h"

namespace leasekv {

// Keys that one writer takes from each generation to the next in one atomic batch, which replaces
// some, deletes some and adds others. In generation 0 all are absent.
class Generations {
 public:
  static constexpr size_t kKeys = 6;

  Generations(std::string_view prefix, size_t largest_value) : largest_value_(largest_value) {
    for (size_t key = 0; key < kKeys; ++key) names_[key] = StrCat(prefix, "/", key);
  }

  // `commit` gets the writes.
  template <typename Commit>
  Status AdvanceWith(Commit commit) {
    const uint64_t generation = ++started;
    std::array<std::string, kKeys> values;
    std::array<AtomicWrite, kKeys> writes;
    for (size_t key = 0; key < kKeys; ++key) {
      values[key] = ValueIn(generation, key);
      writes[(key + generation) % kKeys] =
          IsAbsentIn(generation, key)
              ? AtomicWrite{.kind = AtomicWrite::Kind::kDelete, .key = names_[key]}
              : AtomicWrite{.key = names_[key], .value = values[key]};
    }
    Status status = commit(writes);
    if (status.ok()) acknowledged = generation;
    return status;
  }
  Status Advance(Client& client) {
    return AdvanceWith([&](const auto& writes) { return client.WriteAtomically(writes); });
  }

  // Reads a key, which must show `seen` or a later generation. Returns the earliest that it may.
  uint64_t ReadAfter(uint64_t seen, Client& client, size_t key) const {
    seen = std::max(seen, acknowledged.load());
    const std::string value = ValueOf(client, names_[key]);
    for (uint64_t generation = seen; generation <= started; ++generation) {
      if (value == ValueIn(generation, key)) return generation;
    }
    ADD_FAILURE() << names_[key] << " is older than generation " << seen;
    return seen;
  }

  // The latest generation that `get(name)` shows the whole of, if there is one.
  template <typename Get>
  std::optional<uint64_t> FindWhole(Get get) const {
    std::array<std::string, kKeys> values;
    std::ranges::transform(names_, values.begin(), get);
    for (uint64_t generation = started + 1; generation-- > 0;) {
      size_t key = 0;
      while (key < kKeys && values[key] == ValueIn(generation, key)) ++key;
      if (key == kKeys) return generation;
    }
    return std::nullopt;
  }
  std::optional<uint64_t> WholeAt(Client& client) const {
    return FindWhole([&](const std::string& name) { return ValueOf(client, name); });
  }

  std::atomic<uint64_t> started = 0;
  std::atomic<uint64_t> acknowledged = 0;

 private:
  static bool IsAbsentIn(uint64_t generation, size_t key) {
    return generation == 0 || (generation + key) % 3 == 0;
  }
  std::string ValueIn(uint64_t generation, size_t key) const {
    if (IsAbsentIn(generation, key)) return std::string(kMiss);
    return Pattern(names_[key], generation, 16 + Random(generation, key).Below(largest_value_));
  }

  const size_t largest_value_;
  std::array<std::string, kKeys> names_;
};

}  // namespace leasekv
