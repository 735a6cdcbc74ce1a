#pragma once

#include "server/engine/list_membership.h"
#include "server/engine/operation.h"
#include "server/engine/ownership.h"

namespace leasekv::server {

// One operation's key with its partition locked, and the steps that a cache and a durable store
// share. CachedKey and DurableKey put them in order.
class LockedKey {
 public:
  struct Setting {
    const Layout& layout;
    const proto::Geometry& geometry;
    const Ownership* ownership;  // Null outside a cluster.
    ListMembership& list;
  };

  LockedKey(const Setting& setting, Partition& partition, Key key, Operation& operation,
            ServerTime reading);

 protected:
  // Null if the key is not in the store, or its TTL has ended it.
  const proto::RecordHeader* resident() const {
    return record_ == kNoBlock ? nullptr : &store_.records().header(record_);
  }

  Change Decide(const proto::RecordHeader* current) const;
  bool RecallReadLeases();
  bool FetchResidentValue();
  void Remove() { store_.Remove(std::exchange(record_, kNoBlock)); }
  uint64_t TakeVersion() { return partition_.versions.Take(now_); }
  uint64_t NewVersion(const Change& change) {
    return change.chosen_version != 0 ? change.chosen_version : TakeVersion();
  }

  // Gives the operation its outcome. `current` is the record that it leaves.
  void Conclude(Status status, const proto::RecordHeader* current);
  // After Conclude: tells the client where the record is, and the policy of its use.
  void NoteSuccess();

  // Runs `try_pin` unless the value is large and another transfer has waited longer. Returns
  // whether it succeeded.
  bool TakeTurn(size_t value_size, const std::function<bool()>& try_pin);

  const Setting setting_;
  Partition& partition_;
  const std::lock_guard<std::mutex> lock_;
  const Key key_;
  Operation& operation_;
  const ServerTime now_;
  Store& store_;
  Block record_;

 private:
  Status ClaimFill();
  void EndFill();
};

}  // namespace leasekv::server
