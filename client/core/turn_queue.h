#pragma once

#include "common/intrusive_list.h"

namespace leasekv::client {

template <typename Owner>
struct Turn : ListNode {
  Turn(Owner& its_owner, bool is_exclusive) : owner(&its_owner), exclusive(is_exclusive) {}

  Owner* owner;
  bool exclusive;
  bool granted = false;
};

// A fair reader-writer lock that never blocks. Turns are granted in the order in which they were
// asked for, and neighbours that are not exclusive are granted together.
template <typename Owner>
class TurnQueue {
 public:
  bool empty() const { return turns_.empty(); }

  void Enter(Turn<Owner>& turn) {
    turns_.PushBack(turn);
    turn.granted = MayGo(turn);
  }

  // Passes `on_grant` the owner of each turn that is granted as a result.
  template <typename OnGrant>
  void Leave(Turn<Owner>& turn, OnGrant on_grant) {
    Turn<Owner>* next = turns_.After(turn);
    turn.Unlink();
    for (; next != nullptr && !next->granted && MayGo(*next); next = turns_.After(*next)) {
      next->granted = true;
      on_grant(*next->owner);
    }
  }

 private:
  bool MayGo(const Turn<Owner>& turn) const {
    const Turn<Owner>* ahead = turns_.Before(turn);
    return ahead == nullptr || (ahead->granted && !ahead->exclusive && !turn.exclusive);
  }

  IntrusiveList<Turn<Owner>> turns_;
};

}  // namespace leasekv::client
