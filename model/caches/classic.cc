// Caches that see every read and evict only to make room.

#include <algorithm>
#include <array>
#include <utility>

#include "common/random.h"
#include "model/caches/policies.h"
#include "model/caches/table_cache.h"

namespace leasekv::model {
namespace {

// LRU and FIFO differ only in whether a hit moves the record.
template <bool kHitRenews>
class OneQueue final : public TableCache<OneQueue<kHitRenews>> {
 public:
  using TableCache<OneQueue>::TableCache;

  bool Hits(const Request& request) {
    auto& table = this->table_;
    if (const EntryId id = table.Find(request.key); id != kNoEntry) {
      if (kHitRenews) table.MoveBefore(queue_.end, id);
      return true;
    }
    if (request.size > this->capacity_) return false;
    while (queue_.used + request.size > this->capacity_) table.Erase(table.PullOldest(queue_));
    table.Push(queue_, table.Add(request.key, request.size));
    return false;
  }

  CacheState State() const override { return {queue_.records, queue_.used}; }

 private:
  Queue queue_ = this->table_.NewQueue();
};

class RandomEviction final : public TableCache<RandomEviction> {
 public:
  // The generated trace may have the same seed, so take another stream of it.
  explicit RandomEviction(const CacheSpec& spec)
      : TableCache(spec.capacity), random_(spec.seed, 1) {}

  bool Hits(const Request& request) {
    if (table_.Find(request.key) != kNoEntry) return true;
    if (request.size > capacity_) return false;
    for (used_ += request.size; used_ > capacity_; held_.pop_back()) {
      std::swap(held_[random_.Below(held_.size())], held_.back());
      used_ -= table_[held_.back()].size;
      table_.Erase(held_.back());
    }
    held_.push_back(table_.Add(request.key, request.size));
    return false;
  }

  CacheState State() const override { return {held_.size(), used_}; }

 private:
  Random random_;
  std::vector<EntryId> held_;
  uint64_t used_ = 0;
};

struct KruFields {
  bool sheltered = false;
};

// Kesidis's kRU: every request goes to the front, and a miss evicts rank k, or the last if there
// are fewer. The k - 1 ranks ahead of it have their own queue, so that no walk is needed.
class Kru final : public TableCache<Kru, KruFields> {
 public:
  explicit Kru(const CacheSpec& spec) : TableCache(spec.capacity), rank_(spec.rank.value_or(1)) {}

  bool Hits(const Request& request) {
    if (const EntryId id = table_.Find(request.key); id != kNoEntry) {
      ToFront(table_.Pull(table_[id].sheltered ? sheltered_ : rest_, id));
      return true;
    }
    if (request.size > capacity_) return false;
    while (sheltered_.used + rest_.used + request.size > capacity_) {
      table_.Erase(rest_.records > 0 ? table_.Pull(rest_, table_.Newest(rest_))
                                     : table_.PullOldest(sheltered_));
    }
    ToFront(table_.Add(request.key, request.size));
    return false;
  }

  CacheState State() const override { return {table_.records(), sheltered_.used + rest_.used}; }

 private:
  void ToFront(EntryId id) {
    table_[id].sheltered = true;
    table_.Push(sheltered_, id);
    if (sheltered_.records < rank_) return;
    const EntryId exposed = table_.PullOldest(sheltered_);
    table_[exposed].sheltered = false;
    table_.Push(rest_, exposed);
  }

  uint64_t rank_;
  Queue sheltered_ = table_.NewQueue();
  Queue rest_ = table_.NewQueue();
};

// Kesidis's kRP: a hit moves up k ranks, and a miss replaces the last. The oldest is rank 1.
class Krp final : public TableCache<Krp> {
 public:
  explicit Krp(const CacheSpec& spec) : TableCache(spec.capacity), steps_(spec.rank.value_or(1)) {}

  bool Hits(const Request& request) {
    if (const EntryId id = table_.Find(request.key); id != kNoEntry) {
      const EntryId first = table_.Oldest(ranks_);
      EntryId place = steps_ >= ranks_.records ? first : id;
      for (uint64_t step = 0; step < steps_ && place != first; ++step) place = table_[place].older;
      if (place != id) table_.MoveBefore(place, id);
      return true;
    }
    if (request.size > capacity_) return false;
    while (ranks_.used + request.size > capacity_) {
      table_.Erase(table_.Pull(ranks_, table_.Newest(ranks_)));
    }
    table_.Push(ranks_, table_.Add(request.key, request.size));
    return false;
  }

  CacheState State() const override { return {ranks_.records, ranks_.used}; }

 private:
  uint64_t steps_;
  Queue ranks_ = table_.NewQueue();
};

struct SieveFields {
  bool visited = false;
};

// Zhang et al.'s SIEVE: a hand moves from old to new, and evicts the first record that has not
// been hit since it last passed.
class Sieve final : public TableCache<Sieve, SieveFields> {
 public:
  using TableCache::TableCache;

  bool Hits(const Request& request) {
    if (const EntryId id = table_.Find(request.key); id != kNoEntry) {
      table_[id].visited = true;
      return true;
    }
    if (request.size > capacity_) return false;
    while (queue_.used + request.size > capacity_) {
      const EntryId id = hand_;
      hand_ = table_[id].newer;
      if (id == queue_.end || std::exchange(table_[id].visited, false)) continue;
      table_.Erase(table_.Pull(queue_, id));
    }
    table_.Push(queue_, table_.Add(request.key, request.size));
    return false;
  }

  CacheState State() const override { return {queue_.records, queue_.used}; }

 private:
  Queue queue_ = table_.NewQueue();
  EntryId hand_ = queue_.end;
};

struct S3FifoFields {
  uint8_t hits = 0;
  bool ghost = false;
};

// Yang et al.'s S3-FIFO, as first published: new records pass through a small queue, and reach
// the main one by being hit there, or by returning while their ghost is remembered.
class S3Fifo final : public TableCache<S3Fifo, S3FifoFields> {
 public:
  using TableCache::TableCache;

  bool Hits(const Request& request) {
    const EntryId id = table_.Find(request.key);
    if (id != kNoEntry && !table_[id].ghost) {
      if (table_[id].hits < kMaxHits) ++table_[id].hits;
      return true;
    }
    if (request.size > capacity_) return false;
    if (id != kNoEntry) table_.Erase(table_.Pull(ghosts_, id));
    while (small_.used + main_.used + request.size > capacity_) {
      main_.used > main_share_ || small_.records == 0 ? EvictFromMain() : EvictFromSmall();
    }
    table_.Push(id != kNoEntry ? main_ : small_, table_.Add(request.key, request.size));
    return false;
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

struct ArcFields {
  ArcList list = kRecent;
};

// Megiddo and Modha's ARC. With sizes, lists are measured in bytes and so are the target's steps,
// as in libCacheSim.
class Arc final : public TableCache<Arc, ArcFields> {
 public:
  using TableCache::TableCache;

  bool Hits(const Request& request) {
    const EntryId id = table_.Find(request.key);
    const ArcList found_in = table_[id].list;
    if (id != kNoEntry && found_in <= kFrequent) {
      Move(id, kFrequent);
      return true;
    }
    if (request.size > capacity_) return false;
    if (id != kNoEntry) {
      Adapt(found_in);
      table_.Erase(table_.Pull(lists_[found_in], id));
    }
    while (Used(kRecent) + Used(kFrequent) + request.size > capacity_) {
      id != kNoEntry ? Replace(found_in == kFrequentGhosts) : EvictForNewKey(request.size);
    }
    const EntryId added = table_.Add(request.key, request.size);
    table_[added].list = id != kNoEntry ? kFrequent : kRecent;
    table_.Push(lists_[table_[added].list], added);
    return false;
  }

  CacheState State() const override {
    return {lists_[kRecent].records + lists_[kFrequent].records, Used(kRecent) + Used(kFrequent)};
  }

 private:
  uint64_t Used(ArcList list) const { return lists_[list].used; }
  void DropOldest(ArcList list) { table_.Erase(table_.PullOldest(lists_[list])); }

  void Move(EntryId id, ArcList list) {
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

std::unique_ptr<Cache> MakeLru(const CacheSpec& spec) {
  return std::make_unique<OneQueue<true>>(spec.capacity);
}
std::unique_ptr<Cache> MakeFifo(const CacheSpec& spec) {
  return std::make_unique<OneQueue<false>>(spec.capacity);
}
std::unique_ptr<Cache> MakeRandom(const CacheSpec& spec) {
  return std::make_unique<RandomEviction>(spec);
}
std::unique_ptr<Cache> MakeKru(const CacheSpec& spec) { return std::make_unique<Kru>(spec); }
std::unique_ptr<Cache> MakeKrp(const CacheSpec& spec) { return std::make_unique<Krp>(spec); }
std::unique_ptr<Cache> MakeSieve(const CacheSpec& spec) {
  return std::make_unique<Sieve>(spec.capacity);
}
std::unique_ptr<Cache> MakeS3Fifo(const CacheSpec& spec) {
  return std::make_unique<S3Fifo>(spec.capacity);
}
std::unique_ptr<Cache> MakeArc(const CacheSpec& spec) {
  return std::make_unique<Arc>(spec.capacity);
}

}  // namespace leasekv::model
