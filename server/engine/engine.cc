#include "server/engine/engine.h"

namespace leasekv::server {
namespace {

using proto::Op;

// About a millisecond of work.
constexpr uint64_t kBucketsPerFlushStep = 512;

// A read lease takes about 80 bytes, so a full table adds 4% to the memory.
constexpr uint64_t kBytesPerReadLease = 2 * kKiB;
constexpr uint64_t kMinReadLeases = 4096;

Status CheckArguments(const Operation& operation) {
  LEASEKV_RETURN_IF_ERROR(proto::CheckKeySize(operation.key.size()));
  LEASEKV_RETURN_IF_ERROR(proto::CheckLeaseFor(operation.lease_for));
  return proto::CheckTtl(operation.ttl);
}

}  // namespace

Engine::Engine(char* region, const Layout& layout, const Secrets& secrets,
               const EngineOptions& options, Clock& clock)
    : layout_(layout),
      geometry_(layout.MakeGeometry(secrets.hash_seed, secrets.seal_seed)),
      read_lease_options_(options.read_leases),
      trust_term_(options.trust_term),
      clock_(clock),
      started_(clock.Now()) {
  const size_t max_read_leases = options.read_leases.max_leases.value_or(
      std::max(kMinReadLeases, layout.arena_bytes / kBytesPerReadLease));
  for (uint32_t number = 0; number < layout.partitions; ++number) {
    partitions_.push_back(std::make_unique<Partition>(
        region, layout, geometry_, number, options.lease, max_read_leases, options.observer));
    // A random start keeps versions apart across restarts, whatever the wall clock does. They
    // stay positive as signed numbers, and are never zero.
    partitions_.back()->next_version = (secrets.first_version >> 2) + 1 + number;
  }
}

Partition& Engine::PartitionOf(uint64_t hash) const {
  return *partitions_[Spread(hash, partitions_.size())];
}

Progress Engine::Advance(Operation& operation, ServerTime now) {
  if (now.time_since_epoch() < trust_term_) return Progress::kWaiting;
  if (operation.op == Op::kPing) return Progress::kDone;
  if (operation.op == Op::kFlush) return Flush(operation, now);
  if (Status bad = CheckArguments(operation); !bad.ok()) {
    operation.status = std::move(bad);
    return Progress::kDone;
  }
  return Lock(operation, now).Advance();
}

Progress Engine::BeginUpload(Operation& operation, ServerTime now) {
  if (now.time_since_epoch() < trust_term_) return Progress::kWaiting;
  return CheckArguments(operation).ok() ? Lock(operation, now).BeginUpload() : Progress::kDone;
}

LockedKey Engine::Lock(Operation& operation, ServerTime now) const {
  const uint64_t hash = geometry_.HashKey(operation.key);
  return {{layout_, geometry_}, PartitionOf(hash), {operation.key, hash}, operation, now};
}

Progress Engine::Flush(Operation& operation, ServerTime now) {
  if (operation.buckets_flushed == 0) {
    if (!operation.claim) operation.claim = std::make_shared<Claim>();
    bool recalled = true;
    for (const auto& partition : partitions_) {
      const std::lock_guard lock(partition->mutex);
      recalled &= partition->holders.RecallAll(operation.claim, now);
    }
    if (!recalled) return Progress::kWaiting;
  }
  uint64_t& bucket = operation.buckets_flushed;
  const uint64_t number = bucket / layout_.buckets;
  const uint64_t end = std::min(bucket + kBucketsPerFlushStep, (number + 1) * layout_.buckets);
  Partition& partition = *partitions_[number];
  const std::lock_guard lock(partition.mutex);
  for (; bucket < end; ++bucket) partition.store.ClearBucket(bucket);
  return bucket == geometry_.bucket_count ? Progress::kDone : Progress::kPartial;
}

void Engine::Prefetch(std::span<const uint64_t> key_hashes, Intent intent) {
  for (const uint64_t hash : key_hashes) PartitionOf(hash).store.PrefetchBucket(hash);
  for (size_t i = 0; i < key_hashes.size();) {
    Partition& partition = PartitionOf(key_hashes[i]);
    const std::lock_guard lock(partition.mutex);
    for (; i < key_hashes.size() && &PartitionOf(key_hashes[i]) == &partition; ++i) {
      partition.store.PrefetchRecord(key_hashes[i], intent);
    }
  }
}

void Engine::Renew(const proto::RecordId& renewal, ServerTime now) {
  Partition& partition = PartitionOf(renewal.key_hash);
  const std::lock_guard lock(partition.mutex);
  ++partition.renewals;
  const Block record = partition.store.FindVersion(renewal.key_hash, renewal.version);
  if (record != kNoBlock) partition.policy->OnRenew(record, partition.AdvanceTo(now));
}

Duration Engine::GrantReadLease(const std::shared_ptr<Mailbox>& holder,
                                const proto::LeaseRequest& request, uint32_t recall_cost,
                                ServerTime now) {
  const auto [hash, version] = request.record;
  Partition& partition = PartitionOf(hash);
  const std::lock_guard lock(partition.mutex);
  now = partition.AdvanceTo(now);
  ++partition.read_lease_requests;
  const Block record = partition.store.FindVersion(hash, version);
  if (record == kNoBlock) return 0ns;
  const proto::RecordHeader& header = partition.store.records().header(record);
  // The index compares only a part of the hash, and a write recalls by the whole of it.
  if (geometry_.HashKey(header.key()) != hash) return 0ns;
  const uint32_t sharers = partition.holders.SharersWith(holder, hash, now);
  if (sharers == 0) return 0ns;

  const auto& [max_term, fixed_term, max_leases] = read_lease_options_;
  const double writes_per_s =
      partition.write_rates.PerSecond(hash, partition.store.record_count(), now);
  const Traffic traffic{ReadRate(request, writes_per_s), writes_per_s, sharers,
                        std::max(0.5, 1.0 * recall_cost)};
  const Duration term = std::min(
      {fixed_term ? *fixed_term : ModelTerm(traffic, max_term), max_term, header.expiry() - now});
  if (term < ReadLeaseOptions::kShortestTerm || !partition.policy->Promise(record, now + term, now))
    return 0ns;
  partition.holders.Grant(holder, request.record, now + term);
  ++partition.read_leases_granted;
  return term;
}

void Engine::ReleaseReadLease(const std::shared_ptr<Mailbox>& holder,
                              const proto::RecordId& record) {
  Partition& partition = PartitionOf(record.key_hash);
  const std::lock_guard lock(partition.mutex);
  partition.holders.GiveBack(holder, record);
}

void Engine::Tick(ServerTime now) {
  for (const auto& partition : partitions_) {
    const std::lock_guard lock(partition->mutex);
    partition->policy->Advance(partition->AdvanceTo(now));
    partition->holders.Sweep(now);
  }
}

}  // namespace leasekv::server
