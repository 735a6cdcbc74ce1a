#pragma once

#include "server/engine/backing.h"
#include "server/engine/list_membership.h"
#include "server/engine/ownership.h"

namespace leasekv::server {

// One pass of a command on a key: own? -> resolve -> decide -> recall -> commit -> publish. A step
// that has to wait ends the pass, and the next pass starts from the top.
//
// A command that changes nothing is answered from the key's visible state. One that changes the key
// builds on the writes under way, so that the writes of a hot key share a sync too.
class Pipeline {
 public:
  // `ownership` is null for a server that owns every key.
  Pipeline(LockedKey& locked, Backing& backing, const Ownership* ownership, ListMembership& list)
      : locked_(locked),
        partition_(locked.partition),
        command_(locked.command),
        outcome_(locked.execution.outcome),
        backing_(backing),
        ownership_(ownership),
        list_(list),
        shard_(ownership != nullptr ? cluster::ShardOf(locked.key.bytes) : 0) {}

  // See Engine::Advance and Engine::BeginUpload.
  Progress Advance();
  Progress BeginUpload();

 private:
  Status CheckOwnership() const;
  Progress Run();
  Change Decide(Record current);
  bool Fetch(Record current);
  Progress Answer(Change& change, Record current);
  Progress Commit(Change& change, Record current);
  void Conclude(Change& change, Record left);
  void NoteSuccess();
  Status ClaimFill();
  void EndFill();

  LockedKey& locked_;
  Partition& partition_;
  const proto::Command& command_;
  Outcome& outcome_;
  Backing& backing_;
  const Ownership* const ownership_;
  ListMembership& list_;
  const size_t shard_;
};

}  // namespace leasekv::server
