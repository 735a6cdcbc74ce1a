#pragma once

#include <atomic>
#include <cstdint>
#include <list>
#include <memory>
#include <mutex>
#include <span>
#include <string_view>
#include <vector>

#include "common/clock.h"
#include "common/hash.h"
#include "common/mapping.h"
#include "leasekv/client.h"

namespace leasekv::client {

// A value in the local cache. Its key and its bytes follow it in memory, and never change.
struct CachedValue {
  struct Deleter {
    void operator()(CachedValue* value) const { operator delete(value); }
  };
  using Owned = std::unique_ptr<CachedValue, Deleter>;

  static Owned Create(std::string_view key, std::string_view value, const RecordInfo& info);

  // A value's memory, including the allocator's header and its entry in the keeper's schedule.
  static size_t Charge(size_t key_and_value_bytes) {
    return sizeof(CachedValue) + 48 + key_and_value_bytes;
  }
  size_t charge() const { return Charge(key_size + value_size); }

  std::string_view key() const { return {reinterpret_cast<const char*>(this + 1), key_size}; }
  std::string_view value() const { return {key().end(), value_size}; }

  // Only the keeper uses these.
  uint64_t hash = 0;
  Instant first_read;
  Instant last_used;  // When the keeper last saw `reads` change.
  uint32_t reads_when_asked = 0;
  uint32_t reads_when_swept = 0;
  uint32_t asked_in = 0;  // The lease request that awaits its reply, or zero.
  uint16_t credit = 0;

  // A hit reads these fields, so they lie next to the key.
  uint16_t key_size;
  uint32_t value_size;
  uint32_t flags;
  uint64_t version;
  std::atomic<Instant> valid_until{Instant::min()};
  std::atomic<uint32_t> reads = 0;  // Of this version, roughly.
};

// The local cache's hash table. Any number of threads read it without a lock, while one thread, the
// keeper, changes it. A reader publishes a pointer to the value that it is using, and the keeper
// frees no value while such a pointer exists (Michael's hazard pointers).
class ValueTable {
 public:
  struct alignas(64) Reader {
    // Returns true at random, once in `count` calls. `count` must be a power of two.
    bool OneIn(uint32_t count) {
      random = random * 1664525 + 1013904223;
      return (random >> 20 & (count - 1)) == 0;
    }

    std::atomic<const CachedValue*> in_use = nullptr;
    uint32_t random = 0;
    std::atomic<uint64_t> hits = 0;
  };

  explicit ValueTable(Mapping memory);
  ~ValueTable() { Clear(); }

  Reader& AddReader();
  void RemoveReader(const Reader& reader);

  // Calls `use` on the key's value and returns its result, or false if the key is absent.
  template <typename Use>
  bool Visit(Reader& reader, uint64_t hash, std::string_view key, Use use) const {
    for (const Slot& slot : SetOf(hash)) {
      const uint64_t word = slot.load(std::memory_order_relaxed);
      if (word >> kAddressBits != TagOf(hash)) continue;
      CachedValue* value = ValueIn(word);
      // Both are sequentially consistent: either the keeper sees our claim, or we see its removal.
      reader.in_use.store(value);
      const bool found = slot.load() == word && value->key() == key;
      const bool used = found && use(*value);
      reader.in_use.store(nullptr, std::memory_order_release);
      if (found) return used;
    }
    return false;
  }

  // The rest is for the keeper.

  uint64_t CountHits();  // By all readers, past and present.

  CachedValue* Find(uint64_t hash) const;

  // The value to evict before one with this hash can be inserted, or null if a slot is free.
  CachedValue* InTheWayOf(uint64_t hash) const;
  void Insert(CachedValue::Owned value);
  void Erase(const CachedValue& value);
  void Clear();

  size_t slot_count() const { return slots_.size(); }
  CachedValue* At(size_t slot) const {
    return ValueIn(slots_[slot].load(std::memory_order_relaxed));
  }
  size_t bytes() const { return bytes_; }

 private:
  // A nonzero tag in the top 16 bits, and the value's address in the rest.
  using Slot = std::atomic<uint64_t>;
  static constexpr int kAddressBits = 48;
  static constexpr size_t kWays = 8;

  static uint64_t TagOf(uint64_t hash) { return (hash & 0xffff) | 1; }
  static CachedValue* ValueIn(uint64_t word) {
    // NOLINTNEXTLINE(performance-no-int-to-ptr)
    return reinterpret_cast<CachedValue*>(word & ((uint64_t{1} << kAddressBits) - 1));
  }
  std::span<Slot, kWays> SetOf(uint64_t hash) const {
    return slots_.subspan(Spread(hash, slots_.size() / kWays) * kWays).first<kWays>();
  }

  Mapping memory_;
  std::span<Slot> slots_;
  size_t bytes_ = 0;
  std::vector<CachedValue::Owned> erased_;  // Erased but still in use: at most one for each reader.

  std::mutex readers_mutex_;
  std::list<Reader> readers_;
  uint64_t past_readers_hits_ = 0;
};

}  // namespace leasekv::client
