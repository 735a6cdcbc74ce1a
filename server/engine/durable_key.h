#pragma once

#include "server/engine/durable_tier.h"
#include "server/engine/locked_key.h"

namespace leasekv::server {

// An operation's steps when the disk has every key, and the store some of them.
//
// One that changes nothing is answered from the *visible* state, which the disk has confirmed. One
// that changes the key builds on its *latest* state, which writes under way will leave, so that a
// hot key's writes share a sync too.
class DurableKey : LockedKey {
 public:
  DurableKey(DurableTier& tier, const Setting& setting, Partition& partition, Key key,
             Operation& operation, ServerTime reading);
  ~DurableKey() { partition_.on_disk.Release(on_disk_); }

  // See Engine::Advance.
  Progress Advance();

 private:
  using Record = const proto::RecordHeader*;  // Null if the key is absent.

  bool being_written() const { return on_disk_ && on_disk_->last_commit; }
  bool WantsItKept() const { return operation_.renews || operation_.lease_for > 0ns; }
  std::optional<Record> Visible() const;
  Record Unexpired(const std::shared_ptr<Image>& image) const;

  Progress Load();
  Progress Answer(Change& change, Record current);
  Progress Commit(const Change& change, Record current);
  std::shared_ptr<Image> ImageAfter(const Change& change, Record current);
  bool FetchValue(Record current);
  Progress Await(const std::shared_ptr<DiskJob>& job);
  Progress Fail(Status why);

  DurableTier& tier_;
  DiskTable::Ref on_disk_;
};

}  // namespace leasekv::server
