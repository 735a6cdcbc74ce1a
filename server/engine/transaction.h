#pragma once

#include <unordered_map>

#include "proto/transaction.h"
#include "server/engine/backing.h"
#include "server/engine/list_membership.h"
#include "server/engine/ownership.h"

namespace leasekv::server {

// One pass of a kTransaction through the Pipeline's stages, with all of its partitions locked. Its
// steps are decided in turn on copies of the records. Nothing changes until all of them have been,
// so a pass that has to wait is simply begun again.
class Transaction {
 public:
  struct Context {
    const proto::Geometry& geometry;
    Partitions partitions;
    Backing& backing;
    const Ownership* ownership;  // Null for a server that owns every key.
    ListMembership& list;
    ByteBudget& long_replies;
    ByteBudget& loaded_records;
  };

  Transaction(const Context& context, Execution& execution, Execution::State& state)
      : context_(context), backing_(context.backing), execution_(execution), state_(state) {}

  Progress Advance(ServerTime reading);

 private:
  // One of its keys.
  struct Slot {
    Partition* partition;
    Key key;
    Execution::State* state = nullptr;

    // Of the present run.
    std::optional<std::shared_ptr<Image>> written;  // Null if it is deleted.
    bool builds_on_resident = false;
    bool is_asked_to_change = false;
    const proto::Command* waits_with = nullptr;  // A step that needs to know more of it.
  };

  enum class Basis { kVisible, kPending };

  // What the steps come to on one Basis.
  struct Run {
    Basis basis;
    Status failure;  // Of the whole.
    bool meets_pending = false;
    size_t unknown_keys = 0;
    uint64_t bytes_copied = 0;
    std::string reply;
    std::vector<std::pair<Slot*, bool>> fetches;  // And whether each has hit.
    std::vector<std::pair<Slot*, Notice>> notices;
    std::vector<Edit> edits;
  };

  Status Decode();
  Slot& SlotOf(std::string_view key);
  Status CheckOwnership() const;
  LockedKey Lock(Slot& slot, const proto::Command& command) const;

  Result<Progress> Pass();
  Run RunSteps(Basis basis);
  Record Resolve(Slot& slot, const proto::Command& command, Run& run) const;
  Status RunStep(const proto::Command& command, Run& run);
  void Rename(Slot& from, const proto::Command& command, Record current, Run& run);
  static void Write(Slot& slot, std::shared_ptr<Image> image, Run& run);

  Status KeepLoaded();
  Result<Progress> Await(const Run& run);
  Result<Progress> Wait();
  Result<Progress> Conclude(Run& run);
  bool AwaitsRecall();
  bool RecallReadLeases();
  void NoteUses(const Run& run);
  void NoteEdits(const Run& run) const;

  const Context& context_;
  Backing& backing_;
  Execution& execution_;
  Execution::State& state_;
  ServerTime now_;
  std::deque<proto::Modifiers> modifiers_;
  std::vector<proto::Step> steps_;
  std::deque<Slot> slots_;  // In the order of their first use.
  std::unordered_map<std::string_view, Slot*> slots_by_key_;
};

}  // namespace leasekv::server
