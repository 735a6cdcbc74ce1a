#pragma once

#include "server/engine/cache_device.h"
#include "server/engine/memory_backing.h"
#include "server/engine/ownership.h"

namespace leasekv::server {

// For a cache that keeps what it evicts on a disk. The values go into a ring there, and their keys
// stay in memory, in each partition's EvictedKeys. So nothing on the disk outlives the server.
//
// A command that needs such a value loads it back into the store, and then runs as in any cache.
// The copy on disk stays until the key is written, which spares most later evictions a write.
class DiskCacheBacking final : public MemoryBacking {
 public:
  // `ownership` must outlive it, and is null while the server owns every key.
  DiskCacheBacking(const MemoryBacking& memory, CacheDevice& device,
                   const std::unique_ptr<Ownership>& ownership);

  Resolved Resolve(LockedKey& locked) override;
  Result<Committed> Commit(LockedKey& locked, const Change& change, Record current) override;
  Status Await(LockedKey& locked) override;
  Progress Resume(Execution& execution) override;
  void Tick(Partition& partition, ServerTime now) override;
  void AddStats(proto::Stats& stats) const override;

 private:
  using Entry = EvictedKeys::Entry;

  void OnEvict(Partition& partition, Block victim, uint64_t hash);
  std::optional<uint64_t> Write(Partition& partition, Block victim);
  void Trim(Partition& partition) const;
  Entry* Find(Partition& partition, const Key& key) const;
  Store::Allocation ReserveForLoad(LockedKey& locked, size_t value_size) const;
  void OnLoad(Partition& partition, Block block, uint64_t hash, DiskJob& job);

  CacheDevice& device_;
  const std::unique_ptr<Ownership>& ownership_;

  // A disk that has stopped writing is passed by, so that the cache goes on without it.
  std::atomic<bool> is_stalled_ = false;
  uint64_t last_written_ = 0;  // These two are Tick's.
  ServerTime last_progress_;

  std::atomic<uint64_t> evicted_bytes_ = 0;
  std::atomic<uint64_t> skipped_ = 0;
  std::atomic<uint64_t> loads_ = 0;
  std::atomic<uint64_t> failed_loads_ = 0;
};

}  // namespace leasekv::server
