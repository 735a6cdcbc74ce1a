#pragma once

#include <atomic>
#include <cstring>
#include <functional>
#include <memory>
#include <mutex>
#include <string>
#include <vector>

#include "client/cache/doorkeeper.h"
#include "client/cache/value_table.h"
#include "common/fd.h"
#include "leasekv/local_cache.h"

namespace leasekv::client {

// The local cache's memory: what the application's threads and the LeaseKeeper share.
class ValueCache {
 public:
  // A value that nobody reads for this long is not worth extending its lease.
  static constexpr Duration kIdleLimit = 10s;

  static Status CheckOptions(const LocalCacheOptions& options);
  static Result<std::unique_ptr<ValueCache>> Create(const LocalCacheOptions& options, Clock& clock);

  ValueTable& table() { return table_; }
  bool on_demand() const { return options_.on_demand; }

  // For the application's threads.

  bool Get(ValueTable::Reader& reader, std::string_view key, std::string* value, RecordInfo* info) {
    // Loaded before the lookup, or trust in a new server could validate an old server's value.
    const Instant trusted_until = trusted_until_.load(std::memory_order_acquire);
    if (trusted_until == Instant::min()) return false;
    return table_.Visit(reader, HashKey(key), key, [&](CachedValue& cached) {
      const Instant valid_until = cached.valid_until.load(std::memory_order_acquire);
      if (clock_.Now() >= std::min(valid_until, trusted_until)) return false;
      if (value->size() != cached.value_size) value->resize(cached.value_size);
      std::memcpy(value->data(), cached.value().data(), cached.value_size);
      if (info != nullptr) *info = {cached.version, cached.flags};
      CountRead(reader, cached);
      return true;
    });
  }

  // Reports a value read from the server. If it seems worth caching, the keeper gets a copy.
  void Offer(ValueTable::Reader& reader, std::string_view key, std::string_view value,
             const RecordInfo& info) {
    const uint32_t stride = stride_.load(std::memory_order_relaxed);
    if (reader.OneIn(stride)) Consider(key, value, info, stride);
  }

  // For the keeper.

  // Keys are hashed as the server hashes them, so that a recall needs no key.
  uint64_t HashKey(std::string_view key) const {
    return Hash(key, hash_seed_.load(std::memory_order_relaxed));
  }
  // Starts accepting offers. Requires an empty table.
  void Open(uint64_t hash_seed);
  // Stops serving hits at once, and drops every value.
  void Close();
  void TrustUntil(Instant time) { trusted_until_.store(time, std::memory_order_release); }

  // Adds a value that has no lease yet. `evict` must erase the value that it is given.
  void Add(CachedValue::Owned value, Instant now, const std::function<void(CachedValue&)>& evict);
  void OnGranted(const CachedValue& value) { doorkeeper_.Forget(value.hash); }

  // From now on only one read in `stride` is considered, and it counts as `stride` reads.
  void SetStride(uint32_t stride) {
    if (stride_ != stride) stride_ = stride;
  }
  std::vector<CachedValue::Owned> TakeOffers();

  // Makes the next offer signal the eventfd `bell`. Returns false if an offer is already waiting.
  bool RingOnOffer();
  void Ring() const;
  const Fd& bell() const { return bell_; }

 private:
  ValueCache(const LocalCacheOptions& options, Clock& clock, Mapping table, Mapping door, Fd bell);

  // After the first 256 reads, a random one in 16 adds 16, so that threads seldom write to the
  // cache line that they all read.
  static void CountRead(ValueTable::Reader& reader, CachedValue& cached) {
    reader.hits.store(reader.hits.load(std::memory_order_relaxed) + 1, std::memory_order_relaxed);
    const uint32_t reads = cached.reads.load(std::memory_order_relaxed);
    const uint32_t step = reads < 256 ? 1 : 16;
    if (reader.OneIn(step)) cached.reads.store(reads + step, std::memory_order_relaxed);
  }

  void Consider(std::string_view key, std::string_view value, const RecordInfo& info,
                uint32_t stride);
  CachedValue& NextVictim(Instant now);

  const LocalCacheOptions options_;
  Clock& clock_;
  std::atomic<Instant> trusted_until_{Instant::min()};
  std::atomic<uint64_t> hash_seed_ = 0;
  std::atomic<Duration> longest_gap_{kIdleLimit};  // Between the reads of a key worth caching.
  std::atomic<uint32_t> stride_ = 1;
  std::atomic<bool> open_ = false;
  ValueTable table_;
  Doorkeeper doorkeeper_;
  Fd bell_;

  alignas(64) std::mutex offers_mutex_;
  std::vector<CachedValue::Owned> offers_;
  size_t offered_bytes_ = 0;
  bool ring_on_offer_ = false;

  // The hand of the CLOCK eviction algorithm. Only the keeper uses these.
  size_t hand_ = 0;
  Instant hand_moved_at_;
};

}  // namespace leasekv::client
