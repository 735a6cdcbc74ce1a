// Belady's rule evicts the record whose next request is furthest away. Which one that is depends
// on the future, but whether a request hits does not, so it can be decided in hindsight:
//
// When a key returns, every record still awaiting its next request is due later, and would have
// been evicted first. So the key stayed if it fitted, at each moment since its last request,
// beside that moment's request and the stays already granted. If it did not fit at some moment,
// neither it nor any key that has been idle since before that moment survived.
//
// A record that is next set, deleted or expired is never needed again, so its stay is not granted.

#include <algorithm>
#include <bit>

#include "model/caches/policies.h"
#include "model/caches/serving_cache.h"
#include "model/caches/table.h"

namespace leasekv::model {
namespace {

// The memory spoken for at each moment. It is a segment tree over the differences between
// neighbouring moments, so that adding to all moments from one onward changes one leaf.
class Loads {
 public:
  Loads(const std::vector<int64_t>& loads, size_t room)
      : room_(room), count_(loads.size()), nodes_(2 * room) {
    for (size_t moment = 0; moment < count_; ++moment) {
      const int64_t change = loads[moment] - (moment == 0 ? 0 : loads[moment - 1]);
      nodes_[room_ + moment] = {change, change};
    }
    for (size_t node = room_ - 1; node > 0; --node) Join(node);
  }

  bool full() const { return count_ == room_; }

  void Append(int64_t load) { AddFrom(count_++, load - nodes_[1].sum); }

  void AddFrom(size_t moment, int64_t amount) {
    if (moment == count_) return;
    size_t node = room_ + moment;
    nodes_[node].peak = nodes_[node].sum += amount;
    while ((node /= 2) > 0) Join(node);
  }

  // The first moment from `first` onward whose load is above `limit`.
  std::optional<size_t> FirstAbove(size_t first, int64_t limit) const {
    if (first == count_) return std::nullopt;
    size_t node = room_ + first;
    int64_t before = 0;  // The load just before `node`.
    for (size_t up = node; up > 1; up /= 2) before += up % 2 == 1 ? nodes_[up - 1].sum : 0;
    while (before + nodes_[node].peak <= limit) {
      before += nodes_[node++].sum;
      if (std::has_single_bit(node)) return std::nullopt;
      node >>= std::countr_zero(node);
    }
    while (node < room_) {
      node *= 2;
      if (before + nodes_[node].peak <= limit) before += nodes_[node++].sum;
    }
    return node - room_;
  }

  int64_t ChangeAt(size_t moment) const { return nodes_[room_ + moment].sum; }

 private:
  struct Node {
    int64_t sum = 0;
    int64_t peak = 0;  // The largest sum of a prefix.
  };

  void Join(size_t node) {
    const Node& left = nodes_[2 * node];
    const Node& right = nodes_[2 * node + 1];
    nodes_[node] = {left.sum + right.sum, std::max(left.peak, left.sum + right.peak)};
  }

  size_t room_;  // A power of two.
  size_t count_;
  std::vector<Node> nodes_;
};

struct BeladyFields {
  size_t moment = 0;  // Of its last request.
};

class Belady final : public ServingCache<Belady> {
 public:
  using ServingCache::ServingCache;

  void Prefetch(uint64_t soon, uint64_t later) override {
    table_.PrefetchBucket(later);
    table_.PrefetchEntry(soon);
  }

  bool Read(uint64_t key) override { return SizeOf(key).has_value(); }

  // A write that depends on the old record needs it as a read does.
  std::optional<uint32_t> SizeOf(uint64_t key) override {
    const EntryId id = table_.Find(key);
    if (id == kNoEntry || !Stayed(id)) return std::nullopt;
    table_.MoveBefore(candidates_.end, id);
    AddMoment(id);
    return table_[id].size;
  }

  bool MayHold(uint64_t key) override { return table_.Find(key) != kNoEntry; }

  void Insert(uint64_t key, uint32_t size) override {
    if (size > capacity_) return;
    const EntryId id = table_.Add(key, size);
    table_.Push(candidates_, id);
    AddMoment(id);
  }

  void Write(uint64_t key, uint32_t size) override {
    Delete(key);
    Insert(key, size);
  }

  void Delete(uint64_t key) override {
    if (const EntryId id = table_.Find(key); id != kNoEntry) {
      table_.Erase(table_.Pull(candidates_, id));
    }
  }

  // Which candidates are held now is not yet known, so they are taken to be of average size.
  CacheState State() const override {
    if (candidates_.used <= capacity_) return {candidates_.records, candidates_.used};
    const __uint128_t records = __uint128_t{candidates_.records} * capacity_ / candidates_.used;
    return {static_cast<uint64_t>(records), capacity_};
  }

 private:
  static constexpr size_t kLeastRoom = 256;

  void AddMoment(EntryId id) {
    table_[id].moment = moments_++;
    loads_.Append(table_[id].size);
    if (loads_.full()) Compact();
  }

  // Grants the record's stay, or forgets it along with all that were evicted by the same time.
  bool Stayed(EntryId id) {
    const size_t first = table_[id].moment + 1;
    const uint32_t size = table_[id].size;
    const std::optional<size_t> evicted = loads_.FirstAbove(first, capacity_ - size);
    if (!evicted) {
      loads_.AddFrom(first, size);
      return true;
    }
    while (candidates_.records > 0 && table_[table_.Oldest(candidates_)].moment < *evicted) {
      table_.Erase(table_.PullOldest(candidates_));
    }
    return false;
  }

  // A stay can begin only after a candidate's last request. So the moments between two of those
  // can merge into their peak, and memory follows the number of keys rather than of requests.
  // The newest candidate has the last moment.
  void Compact() {
    std::vector<int64_t> peaks;
    size_t moment = 0;
    int64_t load = 0;
    for (EntryId id = table_.Oldest(candidates_); id != candidates_.end; id = table_[id].newer) {
      int64_t peak = 0;
      while (moment <= table_[id].moment) peak = std::max(peak, load += loads_.ChangeAt(moment++));
      table_[id].moment = peaks.size();
      peaks.push_back(peak);
    }
    moments_ = peaks.size();
    loads_ = Loads(peaks, std::bit_ceil(moments_ + moments_ / 2 + kLeastRoom));
  }

  Table<BeladyFields> table_;
  Queue candidates_ = table_.NewQueue();  // Keys that may yet prove to have stayed.
  Loads loads_{{}, kLeastRoom};
  size_t moments_ = 0;
};

}  // namespace

std::unique_ptr<Cache> MakeBelady(const CacheSpec& spec) { return std::make_unique<Belady>(spec); }

}  // namespace leasekv::model
