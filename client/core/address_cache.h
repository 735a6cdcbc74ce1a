#pragma once

#include <array>
#include <atomic>
#include <bit>
#include <cstdint>

#include "common/bytes.h"
#include "common/mapping.h"
#include "common/prefetch.h"
#include "proto/index_format.h"

namespace leasekv::client {

// Remembers where records were. It keeps only tags, so an answer may be stale or another key's;
// the record itself shows which. So threads may share it with no lock.
class AddressCache {
 public:
  // With too little memory it remembers nothing.
  explicit AddressCache(Mapping memory)
      : memory_(std::move(memory)),
        sets_(reinterpret_cast<Set*>(memory_.data()), memory_.size() / sizeof(Set)) {}

  void Prefetch(uint64_t hash) const {
    if (!sets_.empty()) PrefetchLine<Intent::kRead>(BytesOf(SetOf(hash)).data());
  }

  // An empty entry when the key is not remembered.
  proto::Entry Find(uint64_t hash) const {
    const Slot* slot = SlotOf(hash);
    return slot == nullptr ? proto::Entry() : Load(*slot);
  }

  // An empty `entry` forgets the key.
  void Remember(uint64_t hash, proto::Entry entry) {
    Slot* slot = SlotOf(hash);
    if (slot == nullptr) {
      if (sets_.empty() || entry.empty()) return;
      Set& set = SetOf(hash);
      const auto free =
          std::ranges::find_if(set, [](const Slot& way) { return Load(way).empty(); });
      slot =
          free != set.end()
              ? free
              : &set[(hash >> 16 ^ Load(set[0]).offset() / proto::kRecordAlignment) % set.size()];
    }
    // A store takes the cache line from other threads, so it is made only for a change.
    if (Load(*slot) != entry) slot->store(entry, std::memory_order_relaxed);
  }

 private:
  using Slot = std::atomic<proto::Entry>;
  using Set = std::array<Slot, 8>;  // One cache line.

  static proto::Entry Load(const Slot& slot) { return slot.load(std::memory_order_relaxed); }
  Set& SetOf(uint64_t hash) const { return sets_[Spread(hash, sets_.size())]; }

  Slot* SlotOf(uint64_t hash) const {
    if (sets_.empty()) return nullptr;
    // A branch for each way would be mispredicted about once a lookup.
    Set& set = SetOf(hash);
    uint32_t matches = 0;
#pragma GCC unroll 8
    for (size_t way = 0; way < set.size(); ++way)
      matches |= uint32_t{Load(set[way]).HasTag(hash)} << way;
    for (; matches != 0; matches &= matches - 1) {
      Slot& slot = set[std::countr_zero(matches)];
      if (!Load(slot).empty()) return &slot;
    }
    return nullptr;
  }

  Mapping memory_;
  std::span<Set> sets_;
};

}  // namespace leasekv::client
