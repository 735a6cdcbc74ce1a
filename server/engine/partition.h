#pragma once

#include <memory>
#include <mutex>
#include <thread>
#include <unordered_set>

#include "server/engine/disk_table.h"
#include "server/engine/evicted_keys.h"
#include "server/engine/fill_table.h"
#include "server/engine/leaving_keys.h"
#include "server/engine/version_clock.h"
#include "server/lease/holder_table.h"
#include "server/lease/read_term.h"
#include "server/lease/staged_policy.h"
#include "server/store/store.h"

namespace leasekv::server {

// A share of the keys, with all that it takes to serve them. `mutex` guards every member.
struct alignas(64) Partition {
  static constexpr size_t kMaxFills = 65'536;
  Partition(char* region, const Layout& layout, const proto::Geometry& geometry, uint32_t number,
            const LeaseOptions& options, size_t max_read_leases, Chains& chains,
            StoreObserver* observer, Contents contents)
      : records(region, layout, number),
        policy(options.policy == LeaseOptions::Policy::kStaged
                   ? std::make_unique<StagedPolicy>(records, layout.budget(), options)
                   : std::make_unique<LeasePolicy>(records, layout.budget(), options)),
        store(region, layout, geometry, number, *policy, chains, observer, contents),
        holders(max_read_leases),
        fills(kMaxFills) {}

  // Time never runs backwards here, though threads read the clock before they get the lock.
  ServerTime AdvanceTo(ServerTime reading) { return now = std::max(now, reading); }

  // Keeps a record from eviction for a caller's `lease_for`. It may be kNoBlock.
  Status Promise(Block record, uint64_t key_hash, Duration lease_for) {
    if (lease_for == 0ns ||
        (record != kNoBlock && policy->Promise(record, key_hash, now + lease_for, now)))
      return {};
    return Error(Code::kNotLeased,
                 "the key is stored, but may be evicted at any time, since leases "
                 "cover all the memory that they may; use a shorter lease_for, or "
                 "give the server more --memory and no fixed --lease_term");
  }

  std::mutex mutex;
  std::atomic<std::thread::id> locked_with_others_by;  // See PartitionLocks. It needs no lock.
  const Records records;
  const std::unique_ptr<ResidencyPolicy> policy;
  Store store;
  HolderTable holders;
  WriteRates write_rates;
  FillTable fills;
  LeavingKeys leaving;
  EvictedKeys evicted;
  DiskTable on_disk;
  std::unordered_set<uint64_t> unsynced;  // Hashes of the keys in a group whose sync has failed.
  uint32_t wipes = 0;  // Flushes that the disk is busy with. No load or write starts meanwhile.

  ServerTime now;
  Duration unix_offset{0};  // As in Moment.
  ServerTime next_cleaning;
  ServerTime read_leases_end;  // Of all that it has granted.
  VersionClock versions;

  // The transfer that has waited longest for memory. Others let it go first, or a stream of
  // small ones could starve it.
  std::weak_ptr<const void> first_in_line;

  uint64_t served_gets = 0;
  uint64_t served_misses = 0;
  uint64_t writes = 0;
  uint64_t renewals = 0;
  uint64_t refused = 0;
  uint64_t adopted = 0;
  uint64_t read_lease_requests = 0;
  uint64_t read_leases_granted = 0;
};

// A value in the store. It must not be destroyed under the partition's lock.
class PinnedValue final : public HeldValue {
 public:
  // Takes over a pin that the store has granted.
  PinnedValue(Partition& partition, Block block)
      : partition_(partition), block_(block), bytes_(partition.store.records().value(block)) {}
  PinnedValue(const PinnedValue&) = delete;
  PinnedValue& operator=(const PinnedValue&) = delete;
  ~PinnedValue() override {
    const std::lock_guard lock(partition_.mutex);
    partition_.store.Unpin(block_);
  }

  std::span<char> bytes() const override { return bytes_; }

 private:
  Partition& partition_;
  Block block_;
  std::span<char> bytes_;
};

}  // namespace leasekv::server
