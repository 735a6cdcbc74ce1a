#pragma once

#include "server/engine/edits.h"
#include "server/engine/locked_key.h"

namespace leasekv::server {

using Partitions = std::span<const std::unique_ptr<Partition>>;

// What lies behind the memory that clients read: nothing, a disk cache, or a store. No call blocks.
class Backing {
 public:
  // What is known of a key.
  struct Resolved {
    std::optional<Record> visible;  // What a read may be told now. It is unset if that is unknown.
    std::optional<Record> pending;  // What the writes under way will leave, if there are any.
  };

  struct Committed {
    enum class State {
      kNotYet,   // Nothing has changed. Try again later.
      kVisible,  // The store has the change.
      kQueued,   // The backing will put it in the store, and then end the command's wait.
    };
    State state;
    Record record = nullptr;  // What the change leaves.
  };

  virtual ~Backing() = default;

  // If so, a record stays until it is deleted or expires.
  virtual bool durable() const = 0;

  // The pipeline's steps on a key.
  virtual Resolved Resolve(LockedKey& locked) = 0;
  virtual bool MayCommit(const LockedKey& /*locked*/) const { return true; }
  virtual Result<Committed> Commit(LockedKey& locked, const Change& change, Record current) = 0;
  // For a transaction, with the edits' partitions locked.
  virtual Result<Committed::State> CommitTogether(std::span<const Edit> edits,
                                                  Execution& execution) = 0;
  // When it is done, the command has an upload or a refusal.
  virtual Progress Reserve(LockedKey& locked) = 0;

  // These are needed only if Resolve can give more than the resident record.
  // Has the command woken when more is known: after the writes under way, or else after a load.
  virtual Status Await(LockedKey& /*locked*/) { return {}; }
  // Brings a record that is being read into the store, if it is worth its room.
  virtual void Promote(LockedKey& /*locked*/, Record /*current*/) {}
  // The large value of a record that is not the resident one. Null if it must wait for memory.
  virtual std::shared_ptr<HeldValue> Hold(LockedKey& /*locked*/, Record /*current*/) {
    return nullptr;
  }
  // The command needs the key's records no more.
  virtual void Release(LockedKey& /*locked*/) {}
  // Ends a command's wait, if its job is over. kPartial means that it has more to do.
  virtual Progress Resume(Execution& /*execution*/) { return Progress::kPartial; }

  // The commands that are not about one key. A flush must have recalled every read lease.
  virtual Progress Flush(Execution& execution) = 0;
  // Does a bounded part of a scan, which gives each key that is there throughout exactly once.
  virtual Progress ListKeys(Execution& execution, ServerTime now) = 0;
  virtual Progress Backup(Execution& execution) = 0;

  // Starts on the writes so far. Until then they gather, to share one sync.
  virtual void Dispatch() {}
  // One thread calls it a few times a second, with the partition locked.
  virtual void Tick(Partition& /*partition*/, ServerTime /*now*/) {}
  virtual void AddStats(proto::Stats& /*stats*/) const {}

 protected:
  static Execution::State& StateOf(Execution& execution) { return execution.state_; }
};

}  // namespace leasekv::server
