#pragma once

#include <atomic>
#include <bit>
#include <cstdint>
#include <optional>
#include <span>

#include "common/clock.h"
#include "common/hash.h"
#include "common/mapping.h"

namespace leasekv::client {

// Counts the reads of values that are not cached, and decides when one is worth a lease request.
// The count restarts with each version, so a key that is written as often as it is read never
// qualifies. Any thread may call it. Racing calls, and keys that share a slot, only lose counts.
class Doorkeeper {
 public:
  struct Evidence {
    uint32_t reads;
    Instant first_read;
  };

  explicit Doorkeeper(Mapping memory)
      : memory_(std::move(memory)),
        slots_(reinterpret_cast<std::atomic<Slot>*>(memory_.data()),
               memory_.size() / sizeof(Slot)) {}

  // Returns evidence at the 2nd, 8th, 32nd... read, so a refused key is requested ever more rarely.
  // The count restarts if the reads are on average more than `longest_gap` apart.
  std::optional<Evidence> OnRead(uint64_t hash, uint64_t version, Duration longest_gap,
                                 Instant now) {
    std::atomic<Slot>& place = SlotOf(hash);
    Slot slot = place.load(std::memory_order_relaxed);
    const auto tag = static_cast<uint16_t>(hash ^ version);
    const auto tick = static_cast<uint32_t>(now.time_since_epoch() / kTick);
    const Duration span = (tick - slot.first_tick) * kTick;
    if (slot.tag != tag || slot.reads == 0 || span > slot.reads * longest_gap)
      slot = {tag, 0, tick};
    ++slot.reads;
    place.store(slot, std::memory_order_relaxed);
    if (!std::has_single_bit(slot.reads) || std::countr_zero(slot.reads) % 2 == 0)
      return std::nullopt;
    return Evidence{slot.reads, now - span};
  }

  void Forget(uint64_t hash) { SlotOf(hash).store({}, std::memory_order_relaxed); }

 private:
  static constexpr Duration kTick{1 << 16};

  struct alignas(8) Slot {
    uint16_t tag;
    uint16_t reads;
    uint32_t first_tick;
  };

  std::atomic<Slot>& SlotOf(uint64_t hash) { return slots_[Spread(hash, slots_.size())]; }

  Mapping memory_;
  std::span<std::atomic<Slot>> slots_;
};

}  // namespace leasekv::client
