#pragma once

#include <atomic>
#include <cstdint>
#include <deque>
#include <functional>
#include <mutex>
#include <optional>
#include <span>
#include <unordered_map>
#include <vector>

#include "common/intrusive_list.h"

namespace leasekv::server {

// Which of a server's records follow which, by their keys' hashes. A *head* is a record that
// another follows, and a *tail* is one that none follows. When a head comes up for eviction it is
// *parked*, and when its last follower has gone it is *due*.
//
// A chain crosses partitions, so they share this. Any thread may call it, under any other lock.
class Chains {
 public:
  // Has a tail's own partition evict it. If the tail has a lease, it goes only `even_if_leased`.
  enum class Evicted { kYes, kNo, kTryAgain };
  using EvictTail = std::function<Evicted(uint64_t hash, bool even_if_leased)>;

  struct Pair {
    uint64_t hash;
    uint64_t parent_hash;
  };

  Chains(size_t max_nodes, uint32_t partitions, EvictTail evict)
      : evict_tail(std::move(evict)), max_nodes_(max_nodes), lists_(partitions) {}

  // It takes no lock, so a server that has no chains pays nothing for them.
  bool empty() const { return size() == 0; }
  size_t size() const { return size_.load(std::memory_order_relaxed); }

  // The parent need not be stored yet. A link that would close a ring, or pass the limit on nodes,
  // is not made.
  void Link(uint64_t hash, uint64_t parent_hash);
  void OnRemove(uint64_t hash);

  uint64_t ParentOf(uint64_t hash);  // Zero for none.
  bool IsHead(uint64_t hash);
  uint64_t ATailOf(uint64_t head_hash);

  bool ParkIfHead(uint64_t hash);
  // These give a record of that partition, which may have been used since it was parked.
  std::optional<uint64_t> TakeDue(uint32_t partition);
  std::optional<uint64_t> OldestParked(uint32_t partition);
  void Unpark(uint64_t hash);

  // For a restart. The pairs must have no ring, as those of AllPairs have none.
  std::vector<Pair> AllPairs();
  std::vector<uint64_t> AllParked();  // With those that are due.
  void Restore(std::span<const Pair> pairs, std::span<const uint64_t> parked);

  const EvictTail evict_tail;

 private:
  struct Parking : ListNode {
    uint64_t hash = 0;
  };
  // It is in its parent's list of followers.
  struct Node : ListNode {
    Node* parent = nullptr;
    IntrusiveList<Node> followers;
    Parking parking;
  };
  struct Lists {
    IntrusiveList<Parking> parked;
    IntrusiveList<Parking> due;
  };

  // A record, and one that is below it.
  struct Walk {
    uint64_t head;
    uint64_t end;
  };

  Node* Find(uint64_t hash);
  Node& FindOrAdd(uint64_t hash);
  Lists& ListsOf(const Node& node);
  void LeaveParent(Node& node);
  void EraseIfUnused(Node& node);

  const size_t max_nodes_;
  std::mutex mutex_;
  std::deque<Lists> lists_;
  std::unordered_map<uint64_t, Node> nodes_;
  std::optional<Walk> last_walk_;  // So that a long chain is not walked for each of its records.
  std::atomic<size_t> size_ = 0;
};

}  // namespace leasekv::server
