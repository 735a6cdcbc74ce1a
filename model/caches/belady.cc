// Belady's rule evicts the record whose next request is furthest away. Which one that is depends
// on the future, but whether a request hits does not, so it can be decided in hindsight:
//
// When a key is requested again, every record that is still waiting for its next request is needed
// later, and so would have been evicted first. The key was therefore kept if, at each moment since
// its last request, it fitted beside that moment's request and the records already known to have
// been kept then. If it did not fit at some moment, it was evicted, and so was every key whose last
// request came before that moment.
//
// A record whose next event is a set, a delete or its expiry is never needed again, so it is not
// counted as kept.

#include <algorithm>
#include <bit>

#include "model/caches/serving_cache.h"
#include "model/caches/table.h"

namespace leasekv::model {
namespace {

// The memory known to be in use at each moment, which is called its load. This is a segment tree
// over the differences between neighbouring moments, so adding to all moments from a given one
// onward changes only one leaf.
class OccupancyTree {
 public:
  OccupancyTree(const std::vector<int64_t>& loads, size_t room)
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

struct BeladyEntry : QueueEntry {
  size_t moment = 0;  // The moment of the key's last request.
};

class Belady final : public ServingCache<Belady> {
 public:
  using ServingCache::ServingCache;

  void Prefetch(uint64_t soon, uint64_t later) override { table_.Prefetch(soon, later); }

  bool Read(uint64_t key) override { return SizeOf(key).has_value(); }

  // A write that depends on the old record needs it as a read does.
  std::optional<uint32_t> SizeOf(uint64_t key) override {
    const EntryId id = table_.Find(key);
    if (id == kNoEntry || !WasKept(id)) return std::nullopt;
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

  // Decides whether the record was kept since its last request. If so, its size is added to the
  // load of that interval. If not, it is removed, along with every record that was evicted by then.
  bool WasKept(EntryId id) {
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

  // Later queries all start just after some candidate's last request. So the moments between two
  // such requests can be merged into one that has their peak load, and memory then grows with the
  // number of keys and not of requests. The newest candidate has the last moment.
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
    loads_ = OccupancyTree(peaks, std::bit_ceil(moments_ + moments_ / 2 + kLeastRoom));
  }

  Table<BeladyEntry> table_;
  Queue candidates_ = table_.NewQueue();  // Keys not yet known to have been evicted.
  OccupancyTree loads_{{}, kLeastRoom};
  size_t moments_ = 0;
};

}  // namespace

std::vector<NamedPolicy> OfflinePolicies() {
  return {
      {"belady", Make<Belady>, "Evicts the record that is needed furthest in the future."},
  };
}

}  // namespace leasekv::model
