// Runs the server's real eviction policies with the client's real rule for renewals. A policy gets
// the same events as in a live server: each write, and each renewal when the client sends its
// batch.

#include <algorithm>

#include "model/caches/chains.h"
#include "model/caches/disk_ring.h"
#include "model/caches/serving_cache.h"
#include "model/caches/table.h"
#include "proto/renewal.h"
#include "server/lease/staged_policy.h"

namespace leasekv::model {
namespace {

using server::Block;
using server::ServerTime;

// A record without its key and value, since a policy needs only their size.
struct alignas(64) Slot {
  server::Links links;
  proto::RecordHeader header;
  uint64_t key;
  EntryId chained;
  uint32_t size;
};
constexpr Block kBlocksPerSlot = sizeof(Slot) / server::kGranuleBytes;

// A policy names a record by its block.
Block BlockOf(EntryId id) { return id * kBlocksPerSlot; }
EntryId SlotOf(Block block) { return block / kBlocksPerSlot; }

// Each unit of size in the trace counts as one record of the smallest size, so that every policy in
// a replay has the same capacity.
constexpr uint64_t kUnitBytes = sizeof(server::Links) + sizeof(proto::RecordHeader);
static_assert(kUnitBytes % server::kGranuleBytes == 0);

constexpr uint64_t kLargestRecord =
    server::GranulesFor({proto::kMaxKeyBytes, proto::kMaxValueBytes}) * server::kGranuleBytes;

// These are the same proportions as in a server with the default memory.
server::Budget BudgetFor(Capacity capacity) {
  const server::Budget daemon =
      server::Layout::For(server::Layout::kDefaultMemoryBytes, 1).budget();
  server::Budget budget{.capacity_bytes =
                            std::min(capacity.amount, uint64_t{1} << 56) * kUnitBytes};
  const auto whole = static_cast<double>(daemon.capacity_bytes);
  budget.max_leased_bytes = budget.Share(static_cast<double>(daemon.max_leased_bytes) / whole);
  budget.spare_bytes = budget.Share(static_cast<double>(daemon.spare_bytes) / whole);
  return budget;
}

template <typename Policy>
class DaemonCache final : public ServingCache<DaemonCache<Policy>> {
 public:
  explicit DaemonCache(const CacheSpec& spec)
      : ServingCache<DaemonCache>(spec), policy_(records_, BudgetFor(spec.capacity), {}) {
    if (spec.disk.bytes > 0) disk_.emplace(spec.disk);
  }

  void Prefetch(uint64_t soon, uint64_t later) override { table_.Prefetch(soon, later); }

  void BeginRequest() override { now_ = ServerTime(this->elapsed()); }
  void EndBatch() override { policy_.Advance(now_); }

  bool Read(uint64_t key) override {
    const EntryId id = table_.Find(key);
    if (id != kNoEntry) {
      const Slot& slot = table_[id];
      batch_.OnRead({HashOf(key), slot.header.version}, slot.header.lease, now_);
    } else {
      policy_.OnMiss(HashOf(key));  // A client reports a miss before its next write.
    }
    if (batch_.IsDue(now_)) SendRenewals();
    return id != kNoEntry || ReadFromDisk(key);
  }

  std::optional<uint32_t> SizeOf(uint64_t key) override {
    SendRenewals();
    const EntryId id = table_.Find(key);
    return id == kNoEntry ? SizeOnDisk(key) : table_[id].size;
  }

  bool MayHold(uint64_t key) override { return table_.Find(key) != kNoEntry || SizeOnDisk(key); }

  void Insert(uint64_t key, uint32_t size) override {
    SendRenewals();
    size = std::max(size, 1U);
    if (MakeRoom(size)) Publish(key, size);
  }

  // As Store::Put does. A larger value needs room beside the old one, which may be evicted for it.
  void Write(uint64_t key, uint32_t size) override {
    SendRenewals();
    size = std::max(size, 1U);
    EntryId id = table_.Find(key);
    if (id == kNoEntry || size > table_[id].size) {
      if (!MakeRoom(size)) return Expire(key);
      id = table_.Find(key);
    }
    if (disk_) disk_->Drop(key);
    id == kNoEntry ? Publish(key, size) : Overwrite(id, size);
  }

  void Delete(uint64_t key) override {
    SendRenewals();
    Expire(key);
  }

  void Expire(uint64_t key) override {
    if (disk_) disk_->Drop(key);
    const EntryId id = table_.Find(key);
    if (id == kNoEntry) return;
    policy_.OnDelete(BlockOf(id), HashOf(key));
    Remove(id);
  }

  void Follow(uint64_t key, uint64_t parent_key) override {
    if (table_.Find(key) != kNoEntry) chains_.Link(key, parent_key);
  }

  CacheState State() const override {
    return {.records = table_.records(),
            .used = used_,
            .leased = policy_.leased_bytes() / kUnitBytes,
            .term = Seconds(policy_.term()) / Seconds(this->request_time_),
            .renewals = renewals_,
            .lost_records = lost_records_,
            .most_used = most_used_,
            .disk_hits = disk_hits_,
            .disk_written_bytes = disk_ ? disk_->written_bytes() : 0};
  }

 private:
  static uint64_t HashOf(uint64_t key) { return (key ^ key >> 32) * 0x9e3779b97f4a7c15; }

  std::optional<uint32_t> SizeOnDisk(uint64_t key) const {
    return disk_ ? disk_->Find(key) : std::nullopt;
  }

  // A hit on disk brings the record back into memory.
  bool ReadFromDisk(uint64_t key) {
    const std::optional<uint32_t> size = SizeOnDisk(key);
    if (!size) return false;
    ++disk_hits_;
    Insert(key, *size);
    return true;
  }

  // The client does this before every request. A version identifies a slot, and the record in that
  // slot may have expired since it was read.
  void SendRenewals() {
    for (const proto::RecordId& renewal : batch_.renewals()) {
      const auto id = static_cast<EntryId>(renewal.version);
      const proto::RecordHeader& header = table_[id].header;
      if (header.version != renewal.version) continue;
      header.lease.unread() ? policy_.OnFirstRead(BlockOf(id), renewal.key_hash, now_)
                            : policy_.OnRenew(BlockOf(id), renewal.key_hash, now_);
    }
    renewals_ += batch_.renewals().size();
    batch_.Clear();
  }

  // As Store::Allocate does, with no fragmentation.
  bool MakeRoom(uint32_t size) {
    const uint64_t capacity = this->capacity_;
    bool possible = size <= capacity && size <= kLargestRecord;
    if (possible) policy_.Advance(now_);
    if (possible && used_ + size > capacity) {
      possible = policy_.ReduceTo((capacity - size) * kUnitBytes, now_);
    }
    if (!possible) {
      ++lost_records_;
      return false;
    }
    while (used_ + size > capacity) Evict(NextVictim());
    most_used_ = std::max(most_used_, used_ + size);
    return true;
  }

  // As Store::NextVictim does: the policy chooses, except that no head goes before its tails.
  EntryId NextVictim() {
    if (chains_.empty()) return SlotOf(policy_.NextVictim(now_));
    while (true) {
      std::optional<uint64_t> parked = chains_.TakeDue();
      if (!parked) {
        if (const Block victim = policy_.NextVictim(now_); victim != server::kNoBlock) {
          if (!chains_.ParkIfHead(table_[SlotOf(victim)].key)) return SlotOf(victim);
          policy_.Park(victim);
          continue;
        }
        // Only heads have no lease. A chain is broken only if no lease can be ended.
        const uint64_t leased = policy_.leased_bytes();
        if (leased > 0 && policy_.ReduceTo(leased - 1, now_)) continue;
        parked = chains_.TakeParked();
      }
      const EntryId id = table_.Find(parked.value());
      if (records_.IsParked(BlockOf(id))) return id;
    }
  }

  // As Store::Publish does for a new key.
  void Publish(uint64_t key, uint32_t size) {
    const EntryId id = table_.Add(key, size);
    records_ = server::Records(&table_[0].header);  // The slots may have moved.
    SetValue(id, size);
    policy_.OnInsert(BlockOf(id), HashOf(key), now_);
  }

  // As Store::Overwrite does.
  void Overwrite(EntryId id, uint32_t size) {
    const uint64_t old_charge = records_.charge(BlockOf(id));
    const uint32_t old_size = table_[id].size;
    used_ -= old_size;
    SetValue(id, size);
    if (size != old_size) policy_.OnReplace(BlockOf(id), old_charge, now_);
    if (now_ >= table_[id].header.lease.hear_again())
      policy_.OnRenew(BlockOf(id), HashOf(table_[id].key), now_);
  }

  void SetValue(EntryId id, uint32_t size) {
    Slot& slot = table_[id];
    slot.header.version = ++writes_ << 32 | id;
    slot.header.seal = size * kUnitBytes;
    slot.size = size;
    used_ += size;
  }

  void Evict(EntryId id) {
    ++lost_records_;
    policy_.OnEvict(BlockOf(id), HashOf(table_[id].key), now_);
    if (disk_) disk_->Spill(table_[id].key, table_[id].size);
    Remove(id);
  }

  void Remove(EntryId id) {
    if (!chains_.empty()) chains_.OnRemove(table_[id].key);
    table_[id].header.version = 0;
    used_ -= table_[id].size;
    table_.Erase(id);
  }

  Table<Slot> table_;
  server::Records records_{&table_[0].header};
  Policy policy_;
  proto::RenewalBatch batch_;
  Chains chains_;
  std::optional<DiskRing> disk_;
  ServerTime now_;
  uint64_t used_ = 0;
  uint64_t most_used_ = 0;
  uint64_t lost_records_ = 0;
  uint64_t writes_ = 0;
  uint64_t renewals_ = 0;
  uint64_t disk_hits_ = 0;
};

}  // namespace

std::vector<NamedPolicy> DaemonPolicies() {
  return {
      {"staged", Make<DaemonCache<server::StagedPolicy>>,
       "The daemon's default. It sees only writes and renewals."},
      {"lease", Make<DaemonCache<server::LeasePolicy>>, "The daemon's --policy=lease."},
  };
}

}  // namespace leasekv::model
