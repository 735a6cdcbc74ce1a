#include "server/engine/engine.h"

namespace leasekv::server {
namespace {

using proto::Op;

// About a millisecond of work.
constexpr uint64_t kBucketsPerFlushStep = 512;

// A read lease takes about 80 bytes, so a full table adds 4% to the memory.
constexpr uint64_t kBytesPerReadLease = 2 * kKiB;
constexpr uint64_t kMinReadLeases = 4096;

ServerTime ExpiryFor(Duration ttl, ServerTime now) {
  return ttl == 0ns ? proto::kNever : now + ttl;
}

Status CheckValueSize(uint64_t size) {
  if (size <= proto::kMaxValueBytes) return {};
  return Error(Code::kInvalidArgument, "the value is larger than the limit of ",
               FormatSize(proto::kMaxValueBytes), "; split it over several keys");
}

Status CheckArguments(const Operation& operation) {
  LEASEKV_RETURN_IF_ERROR(proto::CheckKeySize(operation.key.size()));
  return proto::CheckTtl(operation.ttl);
}

const std::shared_ptr<Mailbox>& WriterOf(const Operation& write) {
  static const std::shared_ptr<Mailbox> nobody;
  return write.mailbox != nullptr ? *write.mailbox : nobody;
}

Progress Finish(Operation& operation, Status status) {
  operation.status = std::move(status);
  return Progress::kDone;
}

// Runs `try_pin` unless the value is large and another transfer has waited longer. Returns whether
// it succeeded.
template <typename TryPin>
bool TakeTurn(Partition& partition, Operation& operation, size_t value_size, TryPin try_pin) {
  if (partition.store.IsSmallTransfer(value_size)) return try_pin();
  const std::shared_ptr<const void> first = partition.first_in_line.lock();
  if (first && first != operation.place_in_line) return false;
  if (try_pin()) {
    operation.place_in_line.reset();
    return true;
  }
  if (!first) partition.first_in_line = operation.place_in_line = std::make_shared<char>();
  return false;
}

}  // namespace

// One key with its partition locked, and its record if the TTL has not ended it.
class Engine::Locked {
 public:
  Locked(const Engine& engine, const Operation& operation, ServerTime reading)
      : key{operation.key, engine.geometry_.HashKey(operation.key)},
        partition(engine.PartitionOf(key.hash)),
        lock(partition.mutex),
        now(partition.AdvanceTo(reading)),
        store(partition.store),
        record(store.Find(key, proto::IsWrite(operation.op) ? Intent::kWrite : Intent::kRead)) {
    if (found() && header().expiry() <= now) {
      Remove();
      ++partition.expirations;
    }
  }

  bool found() const { return record != kNoBlock; }
  const proto::RecordHeader& header() const { return store.records().header(record); }
  void Remove() { store.Remove(std::exchange(record, kNoBlock)); }

  // Every change to a record's value or TTL must wait until this is true. Eviction and expiry need
  // not: a read lease ends before the residency lease and the TTL do.
  bool ReadyToChange(Operation& write) {
    if (!found()) return true;
    if (!partition.holders.Recall(key.hash, WriterOf(write), write.claim, now)) return false;
    partition.write_rates.OnRewrite(key.hash, now);
    return true;
  }

  Status CheckCondition(const Operation& write) const {
    if (write.op == Op::kAdd && found()) return Status(Code::kAlreadyExists);
    if (write.op != Op::kCompareAndSet) return {};
    if (!found()) return Status(Code::kNotFound);
    return header().version == write.version ? Status() : Status(Code::kVersionMismatch);
  }

  const Key key;
  Partition& partition;
  const std::lock_guard<std::mutex> lock;
  const ServerTime now;
  Store& store;
  Block record;
};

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
  if (Status bad = CheckArguments(operation); !bad.ok()) return Finish(operation, std::move(bad));

  Locked locked(*this, operation, now);
  if (proto::CarriesValue(operation.op)) return Write(locked, operation);
  if (!locked.found()) return Finish(operation, Status(Code::kNotFound));
  if (operation.op == Op::kGet) return Get(locked, operation);
  if (operation.op == Op::kExists) return Progress::kDone;
  if (!locked.ReadyToChange(operation)) return Progress::kWaiting;
  if (operation.op == Op::kDelete) locked.Remove();
  if (operation.op == Op::kTouch) {
    locked.store.SetExpiry(locked.record, ExpiryFor(operation.ttl, locked.now));
    locked.store.NoteUse(locked.record, locked.now);
  }
  return Progress::kDone;
}

Progress Engine::Get(Locked& locked, Operation& operation) {
  const proto::RecordHeader& header = locked.header();
  if (header.value_size <= proto::kMaxReplyBody) {
    operation.small_value->assign(header.value());
  } else if (TakeTurn(locked.partition, operation, header.value_size,
                      [&] { return locked.store.Pin(locked.record); })) {
    operation.large_value = std::make_unique<PinnedValue>(locked.partition, locked.record);
  } else {
    return Progress::kWaiting;
  }
  operation.value_size = header.value_size;
  operation.flags = header.flags;
  operation.version = header.version;
  operation.entry = locked.store.EntryFor(locked.record, locked.key.hash);
  locked.store.NoteUse(locked.record, locked.now);
  ++locked.partition.served_gets;
  return Progress::kDone;
}

Progress Engine::BeginUpload(Operation& operation, ServerTime now) {
  if (now.time_since_epoch() < trust_term_) return Progress::kWaiting;
  if (!CheckArguments(operation).ok()) return Progress::kDone;
  Locked locked(*this, operation, now);
  // A write that is bound to fail evicts nothing.
  operation.status = locked.CheckCondition(operation);
  if (!operation.status.ok()) return Progress::kDone;
  // Memory that is pinned while a lease runs out would hold up transfers of other keys.
  HolderTable& holders = locked.partition.holders;
  holders.StopGranting(locked.key.hash, WriterOf(operation), operation.claim);
  if (!holders.Recall(locked.key.hash, WriterOf(operation), operation.claim, locked.now)) {
    return Progress::kWaiting;
  }
  // Or the room for a compare-and-set might be made by evicting what it compares with.
  if (locked.found()) locked.store.NoteUse(locked.record, locked.now);

  Store::Allocation allocation{Store::Room::kWait};
  const bool decided = TakeTurn(locked.partition, operation, operation.value_size, [&] {
    allocation = locked.store.Reserve(locked.key, operation.value_size, locked.now);
    return allocation.room != Store::Room::kWait;
  });
  if (!decided) return Progress::kWaiting;
  if (allocation.room == Store::Room::kNever) {
    return Finish(operation, TooLargeForRoom(operation.value_size));
  }
  operation.upload =
      std::make_unique<Upload>(locked.partition, allocation.block, geometry_.seal_seed);
  return Progress::kDone;
}

Progress Engine::Write(Locked& locked, Operation& operation) {
  Partition& partition = locked.partition;
  Status& status = operation.status;
  if (status.ok()) status = CheckValueSize(operation.value_size);
  if (status.ok()) status = locked.CheckCondition(operation);

  // A plain set changes the key even if it is refused.
  if ((status.ok() || operation.op == Op::kSet) && !locked.ReadyToChange(operation)) {
    return Progress::kWaiting;
  }

  if (status.ok()) {
    const Attributes attributes{partition.next_version, operation.flags,
                                ExpiryFor(operation.ttl, locked.now)};
    Store::Room room = Store::Room::kFound;
    if (const Upload* upload = operation.upload.get()) {
      locked.store.Publish(upload->block(), locked.key, upload->value_hash(), attributes,
                           locked.now);
    } else {
      room = locked.store.Put(locked.key, operation.value, attributes,
                              /*must_replace=*/operation.op == Op::kCompareAndSet, locked.now);
    }
    if (room == Store::Room::kWait) return Progress::kWaiting;
    if (room == Store::Room::kKeyEvicted) return Finish(operation, Status(Code::kNotFound));
    if (room == Store::Room::kFound) {
      partition.next_version += partitions_.size();
      ++partition.writes;
      operation.entry = locked.store.EntryFor(locked.store.Find(locked.key), locked.key.hash);
      return Progress::kDone;
    }
    status = TooLargeForRoom(operation.value_size);
  }

  if (status.code() == Code::kNoRoom || status.code() == Code::kInvalidArgument) {
    ++partition.refused;
    // The user meant to replace the old value, so it must not go on being read.
    if (operation.op == Op::kSet && locked.found()) locked.Remove();
  }
  return Progress::kDone;
}

Status Engine::TooLargeForRoom(uint64_t value_size) const {
  return Error(Code::kNoRoom, "a value of ", FormatSize(value_size),
               " does not fit beside the leased records; values up to ",
               FormatSize(layout_.assured_value_bytes),
               " always fit, so send smaller ones or give the server more --memory");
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

proto::Stats Engine::Stats() {
  const auto count = static_cast<double>(partitions_.size());
  const double capacity = count * static_cast<double>(layout_.arena_bytes);
  proto::Stats stats = {{"capacity_bytes", capacity},

                        {"assured_value_bytes", static_cast<double>(layout_.assured_value_bytes)},
                        {"partitions", count},
                        {"uptime_s", Seconds(Now().time_since_epoch())}};
  const auto add = [&](const char* name, uint64_t value) {
    stats[name] += static_cast<double>(value);
  };
  for (const auto& partition : partitions_) {
    const std::lock_guard lock(partition->mutex);
    stats["lease_term_s"] += Seconds(partition->policy->term()) / count;
    add("records", partition->store.record_count());
    add("used_bytes", partition->store.used_bytes());
    add("transfer_bytes", partition->store.pinned_bytes());
    add("evictions", partition->store.evictions());
    add("moves", partition->store.moves());
    add("leased_bytes", partition->policy->leased_bytes());
    add("target_leased_bytes", partition->policy->target_bytes());
    add("leases_denied", partition->policy->denials());
    add("served_gets", partition->served_gets);
    add("writes", partition->writes);
    add("renewals", partition->renewals);
    add("expirations", partition->expirations);
    add("refused", partition->refused);
    add("read_leases", partition->holders.size());
    add("read_lease_requests", partition->read_lease_requests);
    add("read_leases_granted", partition->read_leases_granted);
    add("recalls", partition->holders.recalls());
  }
  return stats;
}

}  // namespace leasekv::server
