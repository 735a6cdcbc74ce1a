// Caches that see every read and evict only to make room.

#include <algorithm>
#include <array>
#include <utility>

#include "common/random.h"
#include "model/caches/table_cache.h"

namespace leasekv::model {
namespace {

class Fifo final : public TableCache<Fifo> {
 public:
  using TableCache::TableCache;
};

class Lru final : public TableCache<Lru> {
 public:
  using TableCache::TableCache;

  void Use(EntryId id) override { table_.MoveBefore(queue_.end, id); }
};

struct RandomEntry : QueueEntry {
  uint32_t place = 0;  // The record's index in `held_`.
};

class RandomEviction final : public TableCache<RandomEviction, RandomEntry> {
 public:
  // The generated trace may have the same seed, so this uses another random stream of that seed.
  explicit RandomEviction(const CacheSpec& spec) : TableCache(spec), random_(spec.seed, 1) {}

  void MakeRoom(uint32_t size) override {
    while (used_ + size > capacity_) Drop(held_[random_.Below(held_.size())]);
  }
  void Admit(uint64_t key, uint32_t size) override {
    MakeRoom(size);
    held_.push_back(table_.Add(key, size));
    table_[held_.back()].place = held_.size() - 1;
    used_ += size;
  }
  void Resize(EntryId id, uint32_t size) override {
    used_ = used_ + size - std::exchange(table_[id].size, size);
  }
  void Drop(EntryId id) override {
    table_[held_.back()].place = table_[id].place;
    held_[table_[id].place] = held_.back();
    held_.pop_back();
    used_ -= table_[id].size;
    table_.Erase(id);
  }

  CacheState State() const override { return {held_.size(), used_}; }

 private:
  Random random_;
  std::vector<EntryId> held_;
  uint64_t used_ = 0;
};

struct KruEntry : QueueEntry {
  bool in_front = false;
};

// Kesidis's kRU: every request goes to the front, and a miss evicts rank k, or the last if there
// are fewer. The k - 1 ranks ahead of it have their own queue, so that no walk is needed.
class Kru final : public TableCache<Kru, KruEntry> {
 public:
  explicit Kru(const CacheSpec& spec) : TableCache(spec), rank_(spec.rank.value_or(1)) {}

  Queue& QueueOf(EntryId id) override { return table_[id].in_front ? front_ : rest_; }
  void Use(EntryId id) override { ToFront(table_.Pull(QueueOf(id), id)); }
  void MakeRoom(uint32_t size) override {
    while (front_.used + rest_.used + size > capacity_) {
      Drop(rest_.records > 0 ? table_.Newest(rest_) : table_.Oldest(front_));
    }
  }
  void Admit(uint64_t key, uint32_t size) override {
    MakeRoom(size);
    ToFront(table_.Add(key, size));
  }
  void Drop(EntryId id) override {
    if (table_[id].in_front && rest_.records > 0) {  // Rank k moves up.
      const EntryId promoted = table_.Pull(rest_, table_.Newest(rest_));
      table_[promoted].in_front = true;
      table_.Push(front_, promoted);
      table_.MoveBefore(table_.Oldest(front_), promoted);
    }
    TableCache::Drop(id);
  }

  CacheState State() const override { return {table_.records(), front_.used + rest_.used}; }

 private:
  void ToFront(EntryId id) {
    table_[id].in_front = true;
    table_.Push(front_, id);
    if (front_.records < rank_) return;
    const EntryId demoted = table_.PullOldest(front_);
    table_[demoted].in_front = false;
    table_.Push(rest_, demoted);
  }

  uint64_t rank_;
  Queue front_ = table_.NewQueue();
  Queue rest_ = table_.NewQueue();
};

// Kesidis's kRP: a hit moves up k ranks, and a miss replaces the last. The oldest is rank 1.
class Krp final : public TableCache<Krp> {
 public:
  explicit Krp(const CacheSpec& spec) : TableCache(spec), steps_(spec.rank.value_or(1)) {}

  void Use(EntryId id) override {
    const EntryId first = table_.Oldest(queue_);
    EntryId place = steps_ >= queue_.records ? first : id;
    for (uint64_t step = 0; step < steps_ && place != first; ++step) place = table_[place].older;
    if (place != id) table_.MoveBefore(place, id);
  }
  void MakeRoom(uint32_t size) override {
    while (queue_.used + size > capacity_) Drop(table_.Newest(queue_));
  }

 private:
  uint64_t steps_;
};

struct SieveEntry : QueueEntry {
  bool visited = false;
};

// Zhang et al.'s SIEVE: a hand moves from old to new, and evicts the first record that has not
// been hit since it last passed.
class Sieve final : public TableCache<Sieve, SieveEntry> {
 public:
  using TableCache::TableCache;

  void Use(EntryId id) override { table_[id].visited = true; }
  void MakeRoom(uint32_t size) override {
    while (queue_.used + size > capacity_) {
      const EntryId id = std::exchange(hand_, table_[hand_].newer);
      if (id != queue_.end && !std::exchange(table_[id].visited, false)) Drop(id);
    }
  }
  void Drop(EntryId id) override {
    if (hand_ == id) hand_ = table_[id].newer;
    TableCache::Drop(id);
  }

 private:
  EntryId hand_ = queue_.end;
};

struct S3FifoEntry : QueueEntry {
  uint8_t hits = 0;
  bool ghost = false;
  bool in_main = false;
};

// Yang et al.'s S3-FIFO, as first published: new records pass through a small queue, and reach
// the main one by being hit there, or by returning while their ghost is remembered.
class S3Fifo final : public TableCache<S3Fifo, S3FifoEntry> {
 public:
  using TableCache::TableCache;

  bool IsGhost(EntryId id) const override { return table_[id].ghost; }
  Queue& QueueOf(EntryId id) override { return table_[id].in_main ? main_ : small_; }
  void Use(EntryId id) override {
    if (table_[id].hits < kMaxHits) ++table_[id].hits;
  }
  void MakeRoom(uint32_t size) override {
    while (small_.used + main_.used + size > capacity_) {
      main_.used > main_share_ || small_.records == 0 ? EvictFromMain() : EvictFromSmall();
    }
  }
  void Admit(uint64_t key, uint32_t size) override {
    const EntryId ghost = table_.Find(key);
    if (ghost != kNoEntry) table_.Erase(table_.Pull(ghosts_, ghost));
    MakeRoom(size);
    const EntryId id = table_.Add(key, size);
    table_[id].in_main = ghost != kNoEntry;
    table_.Push(QueueOf(id), id);
  }

  CacheState State() const override {
    return {small_.records + main_.records, small_.used + main_.used};
  }

 private:
  static constexpr uint8_t kPromotingHits = 2;
  static constexpr uint8_t kMaxHits = 3;

  void EvictFromSmall() {
    while (small_.records > 0) {
      const EntryId id = table_.PullOldest(small_);
      if (std::exchange(table_[id].hits, 0) >= kPromotingHits) {
        table_[id].in_main = true;
        table_.Push(main_, id);
        continue;
      }
      table_[id].ghost = true;
      table_.Push(ghosts_, id);
      while (ghosts_.used > main_share_) table_.Erase(table_.PullOldest(ghosts_));
      return;
    }
  }

  void EvictFromMain() {
    for (EntryId id = table_.Oldest(main_); table_[id].hits > 0; id = table_.Oldest(main_)) {
      --table_[id].hits;
      table_.MoveBefore(main_.end, id);
    }
    table_.Erase(table_.PullOldest(main_));
  }

  const uint64_t main_share_ = capacity_ - capacity_ / 10;
  Queue small_ = table_.NewQueue();
  Queue main_ = table_.NewQueue();
  Queue ghosts_ = table_.NewQueue();
};

// T1, T2, B1 and B2 in the paper.
enum ArcList : uint8_t { kRecent, kFrequent, kRecentGhosts, kFrequentGhosts };

struct ArcEntry : QueueEntry {
  ArcList list = kRecent;
};

// Megiddo and Modha's ARC. With sizes, lists are measured in bytes and so are the target's steps,
// as in libCacheSim.
class Arc final : public TableCache<Arc, ArcEntry> {
 public:
  using TableCache::TableCache;

  bool IsGhost(EntryId id) const override { return table_[id].list > kFrequent; }
  Queue& QueueOf(EntryId id) override { return lists_[table_[id].list]; }
  void Use(EntryId id) override { Move(id, kFrequent); }
  void MakeRoom(uint32_t size) override {
    while (!Fits(size)) EvictForNewKey(size);
  }
  void Admit(uint64_t key, uint32_t size) override {
    const EntryId ghost = table_.Find(key);
    if (ghost == kNoEntry) {
      MakeRoom(size);
    } else {
      const ArcList found_in = table_[ghost].list;
      Adapt(found_in);
      Drop(ghost);
      while (!Fits(size)) Replace(found_in == kFrequentGhosts);
    }
    const EntryId id = table_.Add(key, size);
    table_[id].list = ghost != kNoEntry ? kFrequent : kRecent;
    table_.Push(QueueOf(id), id);
  }

  CacheState State() const override {
    return {lists_[kRecent].records + lists_[kFrequent].records, Used(kRecent) + Used(kFrequent)};
  }

 private:
  uint64_t Used(ArcList list) const { return lists_[list].used; }
  bool Fits(uint32_t size) const { return Used(kRecent) + Used(kFrequent) + size <= capacity_; }
  void DropOldest(ArcList list) { table_.Erase(table_.PullOldest(lists_[list])); }

  [[gnu::always_inline]] void Move(EntryId id, ArcList list) {
    table_.Pull(lists_[std::exchange(table_[id].list, list)], id);
    table_.Push(lists_[list], id);
  }

  void Adapt(ArcList ghosts) {
    const ArcList others = ghosts == kRecentGhosts ? kFrequentGhosts : kRecentGhosts;
    const double step = std::max(1.0, static_cast<double>(Used(others)) / Used(ghosts));
    recent_target_ += ghosts == kRecentGhosts ? step : -step;
    recent_target_ = std::clamp<double>(recent_target_, 0, capacity_);
  }

  void Replace(bool tie_evicts_recent) {
    const auto recent = static_cast<double>(Used(kRecent));
    const bool over = recent > recent_target_ || (tie_evicts_recent && recent == recent_target_);
    if ((recent > 0 && over) || Used(kFrequent) == 0) {
      Move(table_.Oldest(lists_[kRecent]), kRecentGhosts);
    } else {
      Move(table_.Oldest(lists_[kFrequent]), kFrequentGhosts);
    }
  }

  void EvictForNewKey(uint32_t size) {
    const uint64_t used = Used(kRecent) + Used(kFrequent);
    if (Used(kRecent) + Used(kRecentGhosts) + size > capacity_) {
      if (Used(kRecentGhosts) == 0) return DropOldest(kRecent);
      DropOldest(kRecentGhosts);
    } else if (Used(kFrequentGhosts) > 0 &&
               used + Used(kRecentGhosts) + Used(kFrequentGhosts) >= 2 * capacity_) {
      DropOldest(kFrequentGhosts);
    }
    Replace(false);
  }

  std::array<Queue, 4> lists_ = {table_.NewQueue(), table_.NewQueue(), table_.NewQueue(),
                                 table_.NewQueue()};
  double recent_target_ = 0;  // The paper's p.
};

}  // namespace

std::vector<NamedPolicy> ClassicPolicies() {
  return {
      {"lru", Make<Lru>, "Evicts the least recently used."},
      {"fifo", Make<Fifo>, "Evicts the oldest."},
      {"random", Make<RandomEviction>, "Evicts any record, with equal chances."},
      {"mru", Make<Kru>, "Evicts the most recently used."},
      {"kru:K", Make<Kru>, "Evicts the Kth most recently used."},
      {"climb", Make<Krp>, "A hit moves up one rank, and a miss replaces the last."},
      {"krp:K", Make<Krp>, "A hit moves up K ranks, and a miss replaces the last."},
      {"s3fifo", Make<S3Fifo>, "S3-FIFO, with a 10% small queue."},
      {"sieve", Make<Sieve>, "SIEVE."},
      {"arc", Make<Arc>, "ARC."},
  };
}

}  // namespace leasekv::model
