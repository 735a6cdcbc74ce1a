#pragma once

#include <memory>
#include <mutex>

#include "server/lease/holder_table.h"
#include "server/lease/read_term.h"
#include "server/lease/staged_policy.h"
#include "server/store/store.h"

namespace leasekv::server {

// A share of the keys, with all that it takes to serve them. `mutex` guards every member.
struct alignas(64) Partition {
  Partition(char* region, const Layout& layout, const proto::Geometry& geometry, uint32_t number,
            const LeaseOptions& options, size_t max_read_leases, StoreObserver* observer)
      : records(region, layout, number),
        policy(options.policy == LeaseOptions::Policy::kStaged
                   ? std::make_unique<StagedPolicy>(records, layout.budget(), options)
                   : std::make_unique<LeasePolicy>(records, layout.budget(), options)),
        store(region, layout, geometry, number, *policy, observer),
        holders(max_read_leases) {}

  // Time never runs backwards here, though threads read the clock before they get the lock.
  ServerTime AdvanceTo(ServerTime reading) { return now = std::max(now, reading); }

  std::mutex mutex;
  const Records records;
  const std::unique_ptr<ResidencyPolicy> policy;
  Store store;
  HolderTable holders;
  WriteRates write_rates;

  ServerTime now;
  uint64_t next_version = 0;

  // The transfer that has waited longest for memory. Others let it go first, or a stream of
  // small ones could starve it.
  std::weak_ptr<const void> first_in_line;

  uint64_t served_gets = 0;
  uint64_t served_misses = 0;
  uint64_t writes = 0;
  uint64_t renewals = 0;
  uint64_t expirations = 0;
  uint64_t refused = 0;
  uint64_t read_lease_requests = 0;
  uint64_t read_leases_granted = 0;
};

// Keeps a block's value in place, so that it can be filled or sent without the partition's lock.
// It must not be destroyed under that lock.
class PinnedValue {
 public:
  // Takes over a pin that the store has granted.
  PinnedValue(Partition& partition, Block block)
      : partition_(partition),
        block_(block),
        bytes_(partition.store.records().value_data(block),
               partition.store.records().header(block).value_size) {}
  PinnedValue(const PinnedValue&) = delete;
  PinnedValue& operator=(const PinnedValue&) = delete;
  ~PinnedValue() {
    const std::lock_guard lock(partition_.mutex);
    partition_.store.Unpin(block_);
  }

  Block block() const { return block_; }
  std::span<char> bytes() const { return bytes_; }

 private:
  Partition& partition_;
  Block block_;
  std::span<char> bytes_;
};

}  // namespace leasekv::server
