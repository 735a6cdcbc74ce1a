// The daemon's own policies, behind the client's own renewal rule. A policy here hears what it
// would hear in a live server: writes, and renewals when their batch is sent.

#include <bit>
#include <cmath>
#include <vector>

#include "model/caches/policies.h"
#include "proto/renewal.h"
#include "server/lease/staged_policy.h"

namespace leasekv::model {
namespace {

using server::Block;
using server::kNoBlock;
using server::ServerTime;

// What a policy needs of a record: no key and no value, only their size.
struct alignas(64) Slot {
  server::Links links;
  proto::RecordHeader header;
  uint64_t key;
  Block chained;  // The next in its bucket, or in the free list.
  uint32_t size;
};
constexpr Block kBlocksPerSlot = sizeof(Slot) / server::kGranuleBytes;

// A unit of the trace's sizes is charged as the smallest record, so that every policy in a replay
// has the same room.
constexpr uint64_t kUnitBytes = sizeof(server::Links) + sizeof(proto::RecordHeader);
static_assert(kUnitBytes % server::kGranuleBytes == 0);

constexpr uint64_t kLargestRecord =
    server::GranulesFor(proto::kMaxKeyBytes, proto::kMaxValueBytes) * server::kGranuleBytes;
static_assert(kLargestRecord * kUnitBytes <= UINT32_MAX);

// The same shares as in a server with the default memory.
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
class DaemonCache final : public Cache {
 public:
  explicit DaemonCache(const CacheSpec& spec)
      : capacity_(spec.capacity.amount),
        request_time_(std::max(1LL, std::llround(1e9 / spec.rate))),
        policy_(records_, BudgetFor(spec.capacity), {}) {
    Grow();
  }

  uint64_t Serve(std::span<const Request> requests) override {
    constexpr size_t kLead = 8;  // Requests that take about as long as a read from memory.
    uint64_t misses = 0;
    for (size_t i = 0; i < requests.size(); ++i) {
      if (i + 2 * kLead < requests.size()) {
        __builtin_prefetch(&BucketOf(requests[i + 2 * kLead].key));
        const Block ahead = BucketOf(requests[i + kLead].key);
        __builtin_prefetch(&SlotOf(ahead == kNoBlock ? 0 : ahead));
      }
      now_ += request_time_;
      if (const Block record = Find(requests[i].key); record != kNoBlock) {
        const Slot& slot = SlotOf(record);
        batch_.OnRead({HashOf(slot.key), slot.header.version}, slot.header.lease, now_);
        if (batch_.IsDue(now_)) SendRenewals();
      } else {
        ++misses;
        SendRenewals();  // As the client does before any request.
        policy_.OnMiss(HashOf(requests[i].key));
        Insert(requests[i]);
      }
    }
    policy_.Advance(now_);
    return misses;
  }

  CacheState State() const override {
    return {held_, used_, policy_.leased_bytes() / kUnitBytes,
            Seconds(policy_.term()) / Seconds(request_time_), renewals_};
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

  // A version names its slot. Nothing is evicted between a read and its renewal.
  void SendRenewals() {
    for (const proto::RecordId& renewal : batch_.renewals()) {
      policy_.OnRenew(static_cast<Block>(renewal.version), renewal.key_hash, now_);
    }
    renewals_ += batch_.renewals().size();
    batch_.Clear();
  }

  // As Store::Allocate and Store::Publish do, with no fragmentation.
  void Insert(const Request& request) {
    const uint32_t size = std::max(request.size, 1U);
    if (size > capacity_ || size > kLargestRecord) return;
    policy_.Advance(now_);
    if (used_ + size > capacity_ && !policy_.ReduceTo((capacity_ - size) * kUnitBytes, now_))
      return;
    while (used_ + size > capacity_) Evict(policy_.NextVictim(now_));

    if (free_ == kNoBlock) Grow();
    const Block record = std::exchange(free_, SlotOf(free_).chained);
    Slot& slot = SlotOf(record);
    slot.header.version = ++writes_ << 32 | record;
    slot.header.value_size = (size - 1) * kUnitBytes;
    slot.key = request.key;
    slot.size = size;
    slot.chained = std::exchange(BucketOf(request.key), record);
    used_ += size;
    ++held_;
    policy_.OnInsert(record, HashOf(request.key), now_);
  }

  void Evict(Block record) {
    Slot& slot = SlotOf(record);
    policy_.OnEvict(record, HashOf(slot.key), now_);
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

  const uint64_t capacity_;
  const Duration request_time_;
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
