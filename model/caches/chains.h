#pragma once

#include <cstdint>
#include <optional>

#include "model/caches/table.h"

namespace leasekv::model {

// Which cached pages follow which, as in server::Chains, for one thread. A *head* is a page that
// another follows. When a head comes up for eviction it is *parked*, and when its last follower has
// gone it is *due*.
class Chains {
 public:
  // It does nothing if the key follows some page already, or if the link would close a ring.
  void Link(uint64_t key, uint64_t parent_key);
  void OnRemove(uint64_t key);

  bool empty() const { return table_.records() == 0; }
  bool ParkIfHead(uint64_t key);

  // These give the page that has waited longest. It may have been used since it was parked.
  std::optional<uint64_t> TakeDue() { return TakeFrom(due_); }
  std::optional<uint64_t> TakeParked() { return TakeFrom(parked_); }

 private:
  struct Node : QueueEntry {
    EntryId parent = kNoEntry;
    uint32_t followers = 0;
    Queue Chains::*queue = nullptr;
  };

  EntryId FindOrAdd(uint64_t key);
  void MoveTo(Queue Chains::*queue, EntryId id);  // Null is no queue.
  std::optional<uint64_t> TakeFrom(const Queue& queue);
  void EraseIfUnused(EntryId id);

  Table<Node> table_;
  Queue parked_ = table_.NewQueue();
  Queue due_ = table_.NewQueue();
};

}  // namespace leasekv::model
