// How an Engine gives a shard's records to another, and takes them from one.

#include "server/engine/engine.h"

namespace leasekv::server {
namespace {

// Each is about a millisecond of work.
constexpr uint64_t kBucketsPerStep = 256;
constexpr size_t kBytesPerStep = 512 * kKiB;

void Append(const proto::RecordHeader& record, Duration clock_offset, std::string& stream) {
  const bool expires = record.expiry() != proto::kNever;
  const proto::MovedRecord head{
      .version = record.version,
      .expiry_ns =
          expires
              ? std::max<Duration>((record.expiry() + clock_offset).time_since_epoch(), 1us).count()
              : 0,
      .flags = record.flags(),
      .value_size = record.value_size(),
      .key_size = static_cast<uint16_t>(record.key_size),
      .marks = static_cast<uint8_t>(record.marks),
      .leased = record.lease.leased(),
      .written = record.lease.in_written_pool(),
      .unread = record.lease.unread()};
  stream.append(BytesOf(head)).append(record.key()).append(record.value());
}

}  // namespace

Ownership& Engine::JoinCluster() {
  MarkIndexIncomplete();
  return *(ownership_ = std::make_unique<Ownership>());
}

void Engine::ListLeavingKeys() {
  for (uint64_t bucket = 0; bucket < geometry_.bucket_count;) {
    const uint64_t number = bucket / layout_.buckets;
    const uint64_t end = std::min(bucket + kBucketsPerStep, (number + 1) * layout_.buckets);
    Partition& partition = *partitions_[number];
    const std::lock_guard lock(partition.mutex);
    for (; bucket < end; ++bucket) {
      for (const proto::Entry entry : partition.store.EntriesOf(bucket)) {
        const std::string_view key =
            partition.records.header(partition.records.BlockAt(entry.offset())).key();
        const size_t shard = cluster::ShardOf(key);
        if (ownership_->state(shard) != Ownership::State::kLeaving) continue;
        partition.leaving.Add(shard, geometry_.HashKey(key), partition.store);
      }
    }
  }
}

uint64_t Engine::LeavingBytes(size_t shard) {
  uint64_t bytes = 0;
  for (const auto& partition : partitions_) {
    const std::lock_guard lock(partition->mutex);
    const std::vector<uint64_t>* hashes = partition->leaving.Of(shard);
    if (hashes == nullptr) continue;
    bytes +=
        hashes->size() * (partition->store.used_bytes() / (partition->store.record_count() + 1));
  }
  return bytes;
}

Progress Engine::TakeRecords(size_t shard, Duration clock_offset, std::string& stream,
                             ServerTime now) {
  bool recalling = false;
  for (const auto& partition : partitions_) {
    const std::lock_guard lock(partition->mutex);
    // The new owner's writes will not reach them, and the shard may come back.
    partition->fills.EndShard(shard);
    partition->evicted.DropShard(shard);
    std::vector<uint64_t>* hashes = partition->leaving.Of(shard);
    if (hashes == nullptr) continue;
    for (size_t i = hashes->size(); i-- > 0;) {
      if (stream.size() >= kBytesPerStep) return Progress::kPartial;
      const uint64_t hash = (*hashes)[i];
      std::shared_ptr<Claim> claim;
      if (!partition->holders.Recall(hash, nullptr, claim, now)) {
        recalling = true;
        continue;
      }
      for (Block record; (record = partition->store.FindHash(hash)) != kNoBlock;
           partition->store.Remove(record)) {
        const proto::RecordHeader& header = partition->records.header(record);
        if (header.expiry() > now) Append(header, clock_offset, stream);
      }
      (*hashes)[i] = hashes->back();
      hashes->pop_back();
    }
    if (hashes->empty()) partition->leaving.Drop(shard);
  }
  return recalling ? Progress::kWaiting : Progress::kDone;
}

void Engine::ForgetLeavingKeys(size_t shard) {
  for (const auto& partition : partitions_) {
    const std::lock_guard lock(partition->mutex);
    partition->leaving.Drop(shard);
  }
}

Status Engine::CheckOffer(size_t shard, int64_t move, ServerTime now) const {
  if (ownership_ && TrustTermAt(now) > 0ns && ownership_->Expects(shard, move)) return {};
  return Error(proto::kMoved, "the server does not expect that shard");
}

// One that finds no room is dropped, as if it had been evicted.
std::optional<uint64_t> Engine::Adopt(const proto::MovedRecord& head, std::string_view name,
                                      std::string_view value, int64_t move, ServerTime now) {
  const Key key{name, geometry_.HashKey(name)};
  Partition& partition = PartitionOf(key.hash);
  const std::lock_guard lock(partition.mutex);
  if (!ownership_->Expects(cluster::ShardOf(name), move)) return 1;
  now = partition.AdvanceTo(now);
  partition.versions.Observe(head.version, now);
  const ServerTime expiry =
      head.expiry_ns == 0 ? proto::kNever : ServerTime(Duration(head.expiry_ns));
  if (expiry <= now) return 0;
  const Attributes attributes{head.version, head.flags, expiry, head.marks};
  if (head.written == 0 && head.unread == 0) partition.policy->OnMiss(key.hash);  // It was a fill.
  const uint64_t evictions = partition.store.evictions();
  // What goes to a disk cache is not lost.
  const auto lost = [&] {
    return partition.store.on_evict ? 0 : partition.store.evictions() - evictions;
  };
  const Store::Room room = partition.store.Put(key, value, attributes, /*keep_old=*/false, now);
  if (room == Store::Room::kSoon) return std::nullopt;
  if (room != Store::Room::kFound) return lost() + 1;
  ++partition.adopted;
  const Block record = partition.store.Find(key);
  if (head.unread == 0) partition.store.MarkRead(record);
  if (head.leased != 0) partition.policy->OnRenew(record, key.hash, now);
  return lost();
}

}  // namespace leasekv::server
