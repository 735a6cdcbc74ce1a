// Runs the server's real eviction policies with the client's real rule for renewals. A policy gets
// the same events as in a live server: each write, and each renewal when the client sends its
// batch.

#include <bit>
#include <utility>
#include <vector>

#include "model/caches/serving_cache.h"
#include "proto/renewal.h"
#include "server/lease/staged_policy.h"

namespace leasekv::model {
namespace {

using server::Block;
using server::kNoBlock;
using server::ServerTime;

// A record without its key and value, since a policy needs only their size.
struct alignas(64) Slot {
  server::Links links;
  proto::RecordHeader header;
  uint64_t key;
  Block chained;  // The next in its bucket, or in the free list.
  uint32_t size;
};
constexpr Block kBlocksPerSlot = sizeof(Slot) / server::kGranuleBytes;

// Each unit of size in the trace counts as one record of the smallest size, so that every policy in
// a replay has the same capacity.
constexpr uint64_t kUnitBytes = sizeof(server::Links) + sizeof(proto::RecordHeader);
static_assert(kUnitBytes % server::kGranuleBytes == 0);

constexpr uint64_t kLargestRecord =
    server::GranulesFor(proto::kMaxKeyBytes, proto::kMaxValueBytes) * server::kGranuleBytes;
static_assert(kLargestRecord * kUnitBytes <= UINT32_MAX);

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
    Grow();
  }

  void Prefetch(uint64_t soon, uint64_t later) override {
    __builtin_prefetch(&BucketOf(later));
    const Block ahead = BucketOf(soon);
    __builtin_prefetch(&SlotOf(ahead == kNoBlock ? 0 : ahead));
  }

  void BeginRequest() override { now_ = ServerTime(this->elapsed()); }
  void EndBatch() override { policy_.Advance(now_); }

  bool Read(uint64_t key) override {
    const Block record = Find(key);
    if (record != kNoBlock) {
      const Slot& slot = SlotOf(record);
      batch_.OnRead({HashOf(key), slot.header.version}, slot.header.lease, now_);
    } else {
      policy_.OnMiss(HashOf(key));  // A client reports a miss before its next write.
    }
    if (batch_.IsDue(now_)) SendRenewals();
    return record != kNoBlock;
  }

  std::optional<uint32_t> SizeOf(uint64_t key) override {
    SendRenewals();
    const Block record = Find(key);
    return record == kNoBlock ? std::nullopt : std::optional(SlotOf(record).size);
  }

  bool MayHold(uint64_t key) override { return Find(key) != kNoBlock; }

  void Insert(uint64_t key, uint32_t size) override {
    SendRenewals();
    size = std::max(size, 1U);
    if (MakeRoom(size)) Publish(key, size);
  }

  // As Store::Put does. A larger value needs room beside the old one, which may be evicted for it.
  void Write(uint64_t key, uint32_t size) override {
    SendRenewals();
    size = std::max(size, 1U);
    Block record = Find(key);
    if (record == kNoBlock || size > SlotOf(record).size) {
      if (!MakeRoom(size)) return Expire(key);
      record = Find(key);
    }
    record == kNoBlock ? Publish(key, size) : Overwrite(record, size);
  }

  void Delete(uint64_t key) override {
    SendRenewals();
    Expire(key);
  }

  void Expire(uint64_t key) override {
    const Block record = Find(key);
    if (record == kNoBlock) return;
    policy_.OnDelete(record, HashOf(key));
    Remove(record);
  }

  CacheState State() const override {
    return {.records = held_,
            .used = used_,
            .leased = policy_.leased_bytes() / kUnitBytes,
            .term = Seconds(policy_.term()) / Seconds(this->request_time_),
            .renewals = renewals_,
            .lost_records = lost_records_,
            .most_used = most_used_};
  }

 private:
  static uint64_t HashOf(uint64_t key) { return (key ^ key >> 32) * 0x9e3779b97f4a7c15; }
  Slot& SlotOf(Block record) { return slots_[record / kBlocksPerSlot]; }
  Block& BucketOf(uint64_t key) { return buckets_[HashOf(key) >> shift_]; }

  Block Find(uint64_t key) {
    Block record = BucketOf(key);
    while (record != kNoBlock && SlotOf(record).key != key) record = SlotOf(record).chained;
    return record;
  }

  // The client does this before every request. A version identifies a slot, and the record in that
  // slot may have expired since it was read.
  void SendRenewals() {
    for (const proto::RecordId& renewal : batch_.renewals()) {
      const auto record = static_cast<Block>(renewal.version);
      const proto::RecordHeader& header = SlotOf(record).header;
      if (header.version != renewal.version) continue;
      header.lease.unread() ? policy_.OnFirstRead(record, renewal.key_hash, now_)
                            : policy_.OnRenew(record, renewal.key_hash, now_);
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
    while (used_ + size > capacity) Evict(policy_.NextVictim(now_));
    most_used_ = std::max(most_used_, used_ + size);
    return true;
  }

  // As Store::Publish does for a new key.
  void Publish(uint64_t key, uint32_t size) {
    if (free_ == kNoBlock) Grow();
    const Block record = std::exchange(free_, SlotOf(free_).chained);
    SlotOf(record).key = key;
    SlotOf(record).chained = std::exchange(BucketOf(key), record);
    SetValue(record, size);
    ++held_;
    policy_.OnInsert(record, HashOf(key), now_);
  }

  // As Store::Overwrite does.
  void Overwrite(Block record, uint32_t size) {
    const uint64_t old_charge = records_.charge(record);
    const uint32_t old_size = SlotOf(record).size;
    used_ -= old_size;
    SetValue(record, size);
    if (size != old_size) policy_.OnReplace(record, old_charge, now_);
    if (now_ >= SlotOf(record).header.lease.hear_again())
      policy_.OnRenew(record, HashOf(SlotOf(record).key), now_);
  }

  void SetValue(Block record, uint32_t size) {
    Slot& slot = SlotOf(record);
    slot.header.version = ++writes_ << 32 | record;
    slot.header.value_size = (size - 1) * kUnitBytes;
    slot.size = size;
    used_ += size;
  }

  void Evict(Block record) {
    ++lost_records_;
    policy_.OnEvict(record, HashOf(SlotOf(record).key), now_);
    Remove(record);
  }

  void Remove(Block record) {
    Slot& slot = SlotOf(record);
    slot.header.version = 0;
    Block* link = &BucketOf(slot.key);
    while (*link != record) link = &SlotOf(*link).chained;
    *link = std::exchange(slot.chained, std::exchange(free_, record));
    used_ -= slot.size;
    --held_;
  }

  // Every slot is in use.
  [[gnu::noinline]] void Grow() {
    const size_t used_slots = slots_.size();
    slots_.resize(std::max<size_t>(64, 2 * used_slots));
    records_ = server::Records(&slots_[0].header);
    buckets_.assign(4 * slots_.size(), kNoBlock);
    shift_ = std::countl_zero(buckets_.size() - 1);
    for (size_t i = slots_.size(); i-- > 0;) {
      Block& list = i < used_slots ? BucketOf(slots_[i].key) : free_;
      slots_[i].chained = std::exchange(list, i * kBlocksPerSlot);
    }
  }

  std::vector<Slot> slots_;
  std::vector<Block> buckets_;
  int shift_ = 0;
  Block free_ = kNoBlock;
  server::Records records_{nullptr};
  Policy policy_;
  proto::RenewalBatch batch_;
  ServerTime now_;
  uint64_t held_ = 0;
  uint64_t used_ = 0;
  uint64_t most_used_ = 0;
  uint64_t lost_records_ = 0;
  uint64_t writes_ = 0;
  uint64_t renewals_ = 0;
};

}  // namespace

std::unique_ptr<Cache> MakeLease(const CacheSpec& spec) {
  return std::make_unique<DaemonCache<server::LeasePolicy>>(spec);
}

std::unique_ptr<Cache> MakeStaged(const CacheSpec& spec) {
  return std::make_unique<DaemonCache<server::StagedPolicy>>(spec);
}

}  // namespace leasekv::model
