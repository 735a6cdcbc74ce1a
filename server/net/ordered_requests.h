#pragma once

#include <algorithm>
#include <deque>

#include "server/net/forwarder.h"

namespace leasekv::server {

// One connection's requests that are under way together, in a protocol whose replies keep their
// order. They are either reads, which wait for other members or for the disk at the same time, or
// writes, which share a sync. Any other request waits until these are answered, so no client sees
// its commands take effect out of order.
class OrderedRequests {
 public:
  struct Entry {
    Execution execution;
    uint64_t key_hash;
    bool has_run;  // In this server's engine.
    ByteBudget::Share share;
    std::unique_ptr<Forwarder::Pending> forwarded;
  };

  // `budget` bounds the memory of all connections' requests that have one before them.
  explicit OrderedRequests(ByteBudget& budget) : budget_(budget) {}

  static bool IsPlainRead(const proto::Command& command) {
    return command.op == proto::Op::kGet && !command.writes();
  }

  bool empty() const { return entries_.empty(); }
  bool has_reads() const { return !empty() && IsPlainRead(entries_.front().execution.command()); }
  bool awaits_engine() const { return !empty() && !entries_.front().has_run; }
  std::deque<Entry>& entries() { return entries_; }

  // Whether a command may start while these are under way. The disk keeps the order of a plain set
  // and the writes that it already has.
  bool Admits(const proto::Command& command) const {
    // Clients that read no replies may hold all of the budget, so a few requests do without it.
    const size_t without_budget = has_reads() ? 4 : 32;
    if (entries_.size() >= (budget_.used_up() ? without_budget : kMaxRequests)) return false;
    if (!has_reads()) return command.is_plain_set();
    return IsPlainRead(command) &&
           std::ranges::find(entries_, Hash(command.key, 0), &Entry::key_hash) == entries_.end();
  }

  // A read that is not the first must be limited to a value that fits in one message.
  Entry& Add(Execution& execution, bool has_run) {
    const uint64_t bytes = kEntryBytes + execution.command().modifiers->size_limit;
    const uint64_t key_hash = Hash(execution.command().key, 0);
    execution.Detach(has_run);
    return entries_.emplace_back(
        Entry{std::move(execution), key_hash, has_run, empty() ? nullptr : budget_.Take(bytes)});
  }

  // For a first read that has met that limit.
  void RestartFirst() {
    Entry& first = entries_.front();
    proto::Command command = first.execution.command();
    proto::Modifiers modifiers = *command.modifiers;
    modifiers.size_limit = 0;
    command.modifiers = &modifiers;
    Execution unlimited(command, first.execution.origin());
    unlimited.Detach();
    first.forwarded.reset();
    first.execution = std::move(unlimited);
    first.has_run = false;
  }

  void RemoveFirst() { entries_.pop_front(); }
  void Clear() { entries_.clear(); }

 private:
  static constexpr size_t kMaxRequests = 128;
  static constexpr uint64_t kEntryBytes = 2 * kKiB;  // With what the codec keeps of the request.

  ByteBudget& budget_;
  std::deque<Entry> entries_;  // They stay in place, as a Forwarder requires.
};

}  // namespace leasekv::server
