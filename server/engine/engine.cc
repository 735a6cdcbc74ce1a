#include "server/engine/engine.h"

#include "server/engine/cached_key.h"
#include "server/engine/chosen_version.h"
#include "server/engine/durable_key.h"

namespace leasekv::server {
namespace {

using proto::Op;

// A read lease takes about 80 bytes, so a full table adds 4% to the memory.
constexpr uint64_t kBytesPerReadLease = 2 * kKiB;
constexpr uint64_t kMinReadLeases = 4096;

Status CheckArguments(const Operation& operation) {
  LEASEKV_RETURN_IF_ERROR(proto::CheckKeySize(operation.key.size()));
  LEASEKV_RETURN_IF_ERROR(proto::CheckLeaseFor(operation.lease_for));
  return operation.op == Op::kClaimFill ? proto::CheckLoadLimit(operation.ttl)
                                        : proto::CheckTtl(operation.ttl);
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
  }
}

void Engine::Succeed(Succession succession) {
  silence_ = std::min(succession.silence, trust_term_);
  record_trust_ = std::move(succession.record_trust);
  for (const auto& partition : partitions_)
    partition->versions = VersionClock(succession.version_origin);
}

void Engine::RecordTrust(ServerTime now) {
  const Duration ahead = trust_term_ / 16;  // So that few replies have to do this.
  const std::lock_guard lock(record_trust_mutex_);
  if (now < trust_recorded_until_.load()) return;
  record_trust_(ahead + trust_term_);
  trust_recorded_until_ = now + ahead;
}

Partition& Engine::PartitionOf(uint64_t hash) const {
  return *partitions_[Spread(hash, partitions_.size())];
}

void Engine::KeepOn(Disk& disk) {
  tier_.emplace(disk, layout_, partitions_, trust_term_);
  MarkIndexIncomplete();
}

void Engine::MarkIndexIncomplete() {
  for (uint64_t bucket = 0; bucket < geometry_.bucket_count; ++bucket) {
    partitions_[bucket / layout_.buckets]->store.MarkIncomplete(bucket);
  }
}

Progress Engine::Advance(Operation& operation, ServerTime now) {
  if (IsSilentAt(now)) return Progress::kWaiting;
  if (operation.job) {
    const Progress progress = DurableTier::Resume(operation);
    if (progress != Progress::kPartial) return progress;
  }
  switch (operation.op) {
    case Op::kPing:
      return Progress::kDone;
    case Op::kFlush:
      return Flush(operation, now);
    case Op::kListKeys:
      return ListKeys(operation, now);
    case Op::kBackup:
      return Backup(operation);
    default:
      return AdvanceOnKey(operation, now);
  }
}

Progress Engine::AdvanceOnKey(Operation& operation, ServerTime now) {
  if (Status bad = CheckArguments(operation); !bad.ok()) {
    operation.status = std::move(bad);
    return Progress::kDone;
  }
  const Key key{operation.key, geometry_.HashKey(operation.key)};
  Partition& partition = PartitionOf(key.hash);
  if (tier_)
    return DurableKey(*tier_, {layout_, geometry_, ownership(), list_}, partition, key, operation,
                      now)
        .Advance();
  return CachedKey({layout_, geometry_, ownership(), list_}, partition, key, operation, now)
      .Advance();
}

Progress Engine::BeginUpload(Operation& operation, ServerTime now) {
  if (IsSilentAt(now)) return Progress::kWaiting;
  if (!CheckArguments(operation).ok()) return Progress::kDone;
  if (tier_) return tier_->BeginUpload(operation);
  const Key key{operation.key, geometry_.HashKey(operation.key)};
  return CachedKey({layout_, geometry_, ownership(), list_}, PartitionOf(key.hash), key, operation,
                   now)
      .BeginUpload();
}

Progress Engine::Backup(Operation& operation) {
  if (tier_) return tier_->Backup(operation);
  operation.status = Error(Code::kInvalidArgument,
                           "the server is a cache, with nothing on disk to back up; start it with "
                           "--data_dir and --backup_dir");
  return Progress::kDone;
}

Progress Engine::Flush(Operation& operation, ServerTime now) {
  const auto refused = [&] {
    operation.status = ownership_
                           ? ownership_->CheckFlush(static_cast<int64_t>(operation.version), now)
                           : list_.AdmitFlush(operation.list_id, durable());
    return !operation.status.ok();
  };
  if (refused()) return Progress::kDone;
  if (operation.buckets_flushed == 0) {
    if (!operation.claim) operation.claim = std::make_shared<Claim>();
    bool recalled = true;
    for (const auto& partition : partitions_) {
      const std::lock_guard lock(partition->mutex);
      recalled &= partition->holders.RecallAll(operation.claim, now);
      partition->fills.EndAll();
    }
    if (!recalled) return Progress::kWaiting;
  }
  if (tier_) return tier_->Flush(operation);
  uint64_t& bucket = operation.buckets_flushed;
  const uint64_t number = bucket / layout_.buckets;

  Partition& partition = *partitions_[number];
  const std::lock_guard lock(partition.mutex);
  bucket = partition.store.ClearSomeBuckets(bucket, (number + 1) * layout_.buckets);
  return refused() || bucket == geometry_.bucket_count ? Progress::kDone : Progress::kPartial;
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
  if (renewal.version == proto::RenewalBatch::kMissed)
    return partition.policy->OnMiss(renewal.key_hash);
  ++partition.renewals;
  const Block record = partition.store.FindVersion(renewal.key_hash, renewal.version);
  if (record != kNoBlock) partition.store.Renew(record, renewal.key_hash, partition.AdvanceTo(now));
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
  if (record == kNoBlock || IsChosen(version) || partition.on_disk.IsBeingWritten(hash)) return 0ns;
  const proto::RecordHeader& header = partition.store.records().header(record);
  // The index compares only a part of the hash, and a write recalls by the whole of it.
  if (geometry_.HashKey(header.key()) != hash) return 0ns;
  if (ownership_ && !ownership_->CheckKey(cluster::ShardOf(header.key()), now).ok()) return 0ns;
  const uint32_t sharers = partition.holders.SharersWith(holder, hash, now);
  if (sharers == 0) return 0ns;

  const auto& [max_term, fixed_term, max_leases] = read_lease_options_;
  const double writes_per_s =
      partition.write_rates.PerSecond(hash, partition.store.record_count(), now);
  const Traffic traffic{ReadRate(request, writes_per_s), writes_per_s, sharers,
                        std::max(0.5, 1.0 * recall_cost)};
  const Duration term = std::min({fixed_term ? *fixed_term : ModelTerm(traffic, max_term),
                                  WithinAuthority(max_term, now), header.expiry() - now});
  if (term < ReadLeaseOptions::kShortestTerm ||
      !partition.policy->Promise(record, hash, now + term, now))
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
    partition->fills.Sweep(now);
    partition->on_disk.Sweep(now);
  }
}

Duration Engine::Clean(ServerTime now) {
  constexpr int kBucketsPerStep = 256;
  // A full cache uses most freed memory again within this time, and then it needs no wiping.
  constexpr Duration kRest = 200ms;
  Duration pause = kRest;
  for (const auto& partition : partitions_) {
    const std::lock_guard lock(partition->mutex);
    if (now >= partition->next_cleaning) {
      int buckets = 0;
      while (buckets < kBucketsPerStep && partition->store.ExpireSome(partition->AdvanceTo(now)))
        ++buckets;
      const bool has_more = partition->store.WipeSome() || buckets == kBucketsPerStep;
      if (!has_more) partition->next_cleaning = now + kRest;
    }
    pause = std::clamp(partition->next_cleaning - now, 0ns, pause);
  }
  return pause;
}

}  // namespace leasekv::server
