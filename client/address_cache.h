#pragma once

#include <array>
#include <bit>
#include <cstdint>

#include "common/bytes.h"
#include "common/mapping.h"
#include "common/prefetch.h"
#include "proto/index_format.h"

namespace leasekv::client {

// Remembers where records were. It keeps only tags, so an answer may be stale or another key's;
// the record itself shows which.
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
    const proto::Entry* slot = SlotOf(hash);
    return slot == nullptr ? proto::Entry() : *slot;
  }

  // An empty `entry` forgets the key.
  void Remember(uint64_t hash, proto::Entry entry) {
    if (proto::Entry* slot = SlotOf(hash)) {
      *slot = entry;
    } else if (!sets_.empty() && !entry.empty()) {
      Set& set = SetOf(hash);
      const auto free = std::find_if(set.begin(), set.end(), [](auto way) { return way.empty(); });
      (free != set.end() ? *free : set[next_victim_++ % set.size()]) = entry;
    }
  }

 private:
  using Set = std::array<proto::Entry, 8>;  // One cache line.

  Set& SetOf(uint64_t hash) const { return sets_[Spread(hash, sets_.size())]; }

  proto::Entry* SlotOf(uint64_t hash) const {
    if (sets_.empty()) return nullptr;
    // A branch for each way would be mispredicted about once a lookup.
    Set& set = SetOf(hash);
    uint32_t matches = 0;
    for (size_t way = 0; way < set.size(); ++way) matches |= uint32_t{set[way].HasTag(hash)} << way;
    for (; matches != 0; matches &= matches - 1) {
      proto::Entry& slot = set[std::countr_zero(matches)];
      if (!slot.empty()) return &slot;
    }
    return nullptr;
  }

  Mapping memory_;
  std::span<Set> sets_;
  uint32_t next_victim_ = 0;
};

}  // namespace leasekv::client
