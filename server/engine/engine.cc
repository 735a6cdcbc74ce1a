#include "server/engine/engine.h"

#include "server/engine/disk_backing.h"
#include "server/engine/disk_cache_backing.h"
#include "server/engine/pipeline.h"
#include "server/engine/transaction.h"

namespace leasekv::server {
namespace {

using proto::Op;

// A read lease takes about 80 bytes, so a full table adds 4% to the memory.
constexpr uint64_t kBytesPerReadLease = 2 * kKiB;
constexpr uint64_t kMinReadLeases = 4096;
// A node takes about 100 bytes, so chains of small records can add a fifth.
constexpr uint64_t kBytesPerChainNode = 512;

// Ends the command if `status` is a failure, and returns whether it has.
bool Fails(Execution& execution, Status status) {
  if (status.ok()) return false;
  execution.outcome.status = std::move(status);
  return true;
}

}  // namespace

Engine::Engine(char* region, Contents contents, const Layout& layout, const Secrets& secrets,
               const EngineOptions& options, Clock& clock, Instant time_zero)
    : layout_(layout),
      geometry_(layout.MakeGeometry(secrets.hash_seed, secrets.seal_seed)),
      read_lease_options_(options.read_leases),
      trust_term_(options.trust_term),
      clock_(clock),
      time_zero_(time_zero),
      chains_(layout.region_bytes() / kBytesPerChainNode, layout.partitions,
              std::bind_front(&Engine::EvictTail, this)) {
  const size_t max_read_leases = options.read_leases.max_leases.value_or(
      std::max(kMinReadLeases, layout.arena_bytes / kBytesPerReadLease));
  for (uint32_t number = 0; number < layout.partitions; ++number) {
    partitions_.push_back(std::make_unique<Partition>(region, layout, geometry_, number,
                                                      options.lease, max_read_leases, chains_,
                                                      options.observer, contents));
  }
  backing_ =
      std::make_unique<MemoryBacking>(layout_, geometry_, partitions_, options.before_upload);
}

void Engine::Succeed(Succession succession) {
  silent_until_ =
      std::max(former_leases_end_, made_at_ + std::min(succession.silence, trust_term_));
  record_trust_ = std::move(succession.record_trust);
  for (const auto& partition : partitions_) {
    partition->versions = VersionClock(
        std::max(succession.version_origin, partition->versions.OriginAfter(made_at_)));
  }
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

// The caller has another partition's lock, so it must not wait for this one. A transaction may have
// this one too, and then its time stands still.
Chains::Evicted Engine::EvictTail(uint64_t hash, bool even_if_leased) {
  Partition& partition = PartitionOf(hash);
  if (partition.locked_with_others_by == std::this_thread::get_id())
    return partition.store.EvictTail(hash, even_if_leased, partition.now);
  const std::unique_lock lock(partition.mutex, std::try_to_lock);
  if (!lock.owns_lock()) return Chains::Evicted::kTryAgain;
  return partition.store.EvictTail(hash, even_if_leased, partition.AdvanceTo(Now()));
}

void Engine::KeepOn(Disk& disk) {
  backing_ = std::make_unique<DiskBacking>(disk, layout_, partitions_, trust_term_);
  MarkIndexIncomplete();
}

void Engine::EvictTo(CacheDevice& device) {
  backing_ = std::make_unique<DiskCacheBacking>(dynamic_cast<MemoryBacking&>(*backing_), device,
                                                ownership_);
  MarkIndexIncomplete();
}

void Engine::MarkIndexIncomplete() {
  is_index_incomplete_ = true;
  for (uint64_t bucket = 0; bucket < geometry_.bucket_count; ++bucket) {
    partitions_[bucket / layout_.buckets]->store.MarkIncomplete(bucket);
  }
}

[[gnu::flatten]] Progress Engine::Advance(Execution& execution, ServerTime now) {
  if (IsSilentAt(now)) return Progress::kWaiting;
  if (execution.state_.job) {
    const Progress progress = backing_->Resume(execution);
    if (progress != Progress::kPartial) return progress;
  }
  const proto::Command& command = execution.command();
  if (Fails(execution, proto::CheckArguments(command))) return Progress::kDone;
  switch (command.op) {
    case Op::kPing:
      return Progress::kDone;
    case Op::kFlush:
      return Flush(execution, now);
    case Op::kListKeys:
      if (ownership_ && Fails(execution, ownership_->CheckEpoch(command.modifiers->map_epoch, now)))
        return Progress::kDone;
      return backing_->ListKeys(execution, now);
    case Op::kBackup:
      return backing_->Backup(execution);
    case Op::kTransaction:
      return RunTransaction(execution, now);
    default:
      if (!command.Is(proto::kEngine) && Fails(execution, proto::Unsupported("that step alone")))
        return Progress::kDone;
      return RunPipeline(execution, &Pipeline::Advance, now);
  }
}

Progress Engine::BeginUpload(Execution& execution, ServerTime now) {
  if (IsSilentAt(now)) return Progress::kWaiting;
  if (!proto::CheckArguments(execution.command()).ok()) return Progress::kDone;
  if (execution.command().op == Op::kTransaction) return BeginTransaction(execution);
  return RunPipeline(execution, &Pipeline::BeginUpload, now);
}

Progress Engine::BeginTransaction(Execution& execution) {
  const uint64_t size = execution.value_size();
  if (size > proto::kMaxTransactionBytes) {
    execution.state_.refusal = proto::TransactionTooLarge();
    return Progress::kDone;
  }
  if (long_transactions_.used_up()) return Progress::kWaiting;
  execution.MoveToHeap(long_transactions_.Take(size));
  return Progress::kDone;
}

// Kept out of Advance, whose other paths are compiled as one.
[[gnu::noinline]] Progress Engine::RunTransaction(Execution& execution, ServerTime now) {
  const Transaction::Context context{geometry_, partitions_,   *backing_,      ownership(),
                                     list_,     long_replies_, loaded_records_};
  return Transaction(context, execution, execution.state_).Advance(now);
}

Progress Engine::RunPipeline(Execution& execution, Progress (Pipeline::*pass)(), ServerTime now) {
  const Key key{execution.command().key, geometry_.HashKey(execution.command().key)};
  Partition& partition = PartitionOf(key.hash);
  partition.store.PrefetchBucket(key.hash);  // The miss passes while the lock is taken.
  const std::lock_guard lock(partition.mutex);
  LockedKey locked(partition, key, execution, execution.command(), execution.state_, now);
  return (Pipeline(locked, *backing_, ownership(), list_).*pass)();
}

Progress Engine::Flush(Execution& execution, ServerTime now) {
  const auto refused = [&] {
    return Fails(execution,
                 ownership_ ? ownership_->CheckEpoch(execution.command().modifiers->map_epoch, now)
                            : list_.AdmitFlush(execution.origin().list_id, durable()));
  };
  if (refused()) return Progress::kDone;
  if (Execution::State& state = execution.state_; state.buckets_flushed == 0) {
    if (!state.claim) state.claim = std::make_shared<Claim>();
    bool recalled = true;
    for (const auto& partition : partitions_) {
      const std::lock_guard lock(partition->mutex);
      recalled &= partition->holders.RecallAll(state.claim, now);
      partition->fills.EndAll();
    }
    if (!recalled) return Progress::kWaiting;
  }
  const Progress progress = backing_->Flush(execution);
  // A handover that has begun meanwhile may have taken records past it.
  if (progress == Progress::kDone) refused();
  return progress;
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
  partition.read_leases_end = std::max(partition.read_leases_end, now + term);
  ++partition.read_leases_granted;
  return term;
}

void Engine::ReleaseReadLease(const std::shared_ptr<Mailbox>& holder,
                              const proto::RecordId& record) {
  Partition& partition = PartitionOf(record.key_hash);
  const std::lock_guard lock(partition.mutex);
  partition.holders.GiveBack(holder, record);
}

void Engine::Watch(const std::shared_ptr<Mailbox>& watcher, uint64_t key_hash) {
  Partition& partition = PartitionOf(key_hash);
  const std::lock_guard lock(partition.mutex);
  partition.holders.Watch(watcher, key_hash);
}

void Engine::Unwatch(const std::shared_ptr<Mailbox>& watcher, uint64_t key_hash) {
  Partition& partition = PartitionOf(key_hash);
  const std::lock_guard lock(partition.mutex);
  partition.holders.Unwatch(watcher, key_hash);
}

void Engine::SetUnixOffset(Duration offset) {
  for (const auto& partition : partitions_) {
    const std::lock_guard lock(partition->mutex);
    partition->unix_offset = offset;
  }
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
      partition->store.DropIdlePreparation(now);
      backing_->Tick(*partition, now);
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
