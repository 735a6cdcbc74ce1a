#pragma once

#include <functional>

#include "server/engine/change.h"
#include "server/engine/execution.h"

namespace leasekv::server {

// A command's key, whose partition the caller has locked. The pipeline and the backing work on it.
struct LockedKey {
  LockedKey(Partition& its_partition, const Key& its_key, Execution& running,
            const proto::Command& its_command, Execution::State& its_state, ServerTime reading)
      : partition(its_partition),
        store(partition.store),
        key(its_key),
        execution(running),
        command(its_command),
        state(its_state),
        now(partition.AdvanceTo(reading)),
        block(store.Find(key, command.writes() ? Intent::kWrite : Intent::kRead)) {
    if (resident() != nullptr && resident()->expiry() <= now)
      store.Expire(std::exchange(block, kNoBlock));
  }

  // Null if the key is not in the store, or its TTL has ended it.
  Record resident() const { return block == kNoBlock ? nullptr : &store.records().header(block); }
  Moment moment() const { return {now, partition.unix_offset}; }
  const std::shared_ptr<Mailbox>& waiter() const { return execution.origin().mailbox; }
  // The command's upload, if it has a block in the store.
  const Upload* reserved_upload() const {
    const Upload* upload = execution.upload();
    return upload != nullptr && !upload->image() ? upload : nullptr;
  }

  // Returns whether none is left. Eviction and expiry need no recall, since a read lease ends
  // before the residency lease and the TTL do.
  bool RecallReadLeases() { return partition.holders.Recall(key.hash, waiter(), state.claim, now); }

  // What the change gives the record, with a new version if it needs one.
  Attributes AttributesAfter(const Change& change) {
    Attributes attributes = change.attributes;
    if (!change.stores() && attributes.version != 0) return attributes;
    const uint64_t chosen = command.modifiers->chosen_version;
    attributes.version = chosen != 0 ? chosen | kChosenVersionBit : partition.versions.Take(now);
    return attributes;
  }

  // Runs `try_pin` unless the value is large and another transfer has waited longer. Returns
  // whether it succeeded.
  bool TakeTurn(size_t value_size, const std::function<bool()>& try_pin) {
    if (store.IsSmallTransfer(value_size)) return try_pin();
    const std::shared_ptr<const void> first = partition.first_in_line.lock();
    if (first && first != state.place_in_line) return false;
    if (try_pin()) {
      state.place_in_line.reset();
      return true;
    }
    if (!first) partition.first_in_line = state.place_in_line = std::make_shared<char>();
    return false;
  }

  Partition& partition;
  Store& store;
  const Key& key;
  Execution& execution;
  const proto::Command& command;
  Execution::State& state;
  const ServerTime now;
  Block block;
  bool is_just_stored = false;  // The store has then told the policy of this use.
};

}  // namespace leasekv::server
