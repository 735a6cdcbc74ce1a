#pragma once

#include <array>
#include <string>

#include "server/engine/engine.h"
#include "tests/sim/dice.h"
#include "tests/sim/scheduler.h"

namespace leasekv::sim {

enum class Verb : uint8_t {
  kGet,
  kGetBatch,
  kExists,
  kExistsBatch,
  kSet,
  kSetBatch,
  kAdd,
  kCompareAndSet,
  kDelete,
  kTouch,
  kAppend,
  kUseCounter,
  kFlush,
  kUsePair,
  kCount,
};

enum class Fault : uint8_t {
  kStall,
  kBreak,
  kPartition,
  kCutControlLink,
  kSuspendClient,
  kSuspendServer,
  kCrashClient,
  kExitClient,
  kCrashServer,
  kChangeClock,
  kCutOffFromEtcd,
  kCutOffFromMembers,
  kStopEtcd,
  kDrain,
  kEndLeasesEarly,
  kStopMember,
  kChangeList,
  kRestartInOrder,
  kCount,
};

// What one seed does, and how much of it. Each feature is left out of many seeds, since one kind of
// fault often hides another (Groce et al., "Swarm testing").
struct Plan {
  static Plan Draw(Dice& dice);
  std::string ToString() const;

  // The keys are numbered in this order: `keys`, the counters, and two for each of `pairs`.
  static constexpr uint64_t kCounters = 2;
  uint64_t FirstOfPair(uint64_t pair) const { return keys + kCounters + 2 * pair; }
  uint64_t all_keys() const { return FirstOfPair(pairs); }

  bool clustered() const { return servers > 1 && !listed; }
  Duration read_term() const { return engine.read_leases.max_term; }

  // A thread's mean time between calls. The other times are drawn as multiples of it.
  Duration pace;
  Time calm_at;  // Every fault is over by then.

  uint64_t memory_bytes;
  server::EngineOptions engine;

  uint64_t servers;
  Duration etcd_lease;
  bool listed;  // Clients have a fixed list of the servers, in place of etcd.

  bool durable;
  uint64_t disk_cache_bytes;  // Zero for none.
  Duration disk_latency;
  double disk_fault_chance;

  uint64_t processes;
  uint64_t keys;
  uint64_t pairs;  // Of keys that are only ever written together.
  uint64_t largest_value;
  double ttl_chance;
  double chain_chance;      // That a write names a key before it.
  double memcached_chance;  // Of a call on one key.
  double redis_chance;
  std::array<uint64_t, static_cast<size_t>(Verb::kCount)> verb_weights;

  Duration latency;  // The most that a message takes, unless it is late.
  size_t window;     // Messages under way in one direction.
  double late_chance;
  double tear_chance;
  double overtake_chance;

  double client_pause_chance;  // At each clock read and channel call.
  double server_pause_chance;
  double step_pause_chance;  // At each step of a change to the store.

  bool drift;
  bool wild_clocks;  // Beyond the documented bound, so only the values' bytes are checked.
  Duration fault_gap;
  std::array<uint64_t, static_cast<size_t>(Fault::kCount)> fault_weights;
};

}  // namespace leasekv::sim
