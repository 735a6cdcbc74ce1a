#pragma once

#include <array>
#include <cstdint>
#include <string_view>

namespace leasekv::sim {

// What a run of many seeds must have seen, or its passing proves little.
enum class Seen : uint8_t {
  kCall,
  kLocalHit,
  kOneSidedRead,
  kTornRead,
  kReadDuringWrite,
  kReadOfDeadServer,
  kLargeValueRead,
  kUnknownOutcome,
  kTimedWrite,
  kWriteThatOutwaitedLease,
  kFlush,
  kReadLease,
  kRecall,
  kOvertakingRecall,
  kEviction,
  kMove,
  kExpiry,
  kRefusal,
  kLateMessage,
  kStall,
  kBrokenLink,
  kPartition,
  kCutControlLink,
  kThreadPause,
  kSuspend,
  kClientCrash,
  kClientExit,
  kServerRestart,
  kCrashDuringWrite,
  kRateChange,
  kClockStep,
  kLoad,
  kDiskCacheLoad,
  kRangeRead,
  kDiskFailure,
  kUnsyncedWriteFound,
  kHandover,
  kTakeover,
  kLateReturn,
  kEarlyExpiry,
  kAnsweredChallenge,
  kLateCommit,
  kGracefulStop,
  kAppend,
  kIncrement,
  kMemcachedCall,
  kForwardedCommand,
  kSharedClient,
  kCancelledCall,
  kListChange,
  kWrongList,
  kRecovery,
  kCount,
};

inline constexpr auto kSeenNames = std::to_array<std::string_view>({
    "calls",
    "local hits",
    "one-sided reads",
    "torn reads",
    "reads during a write",
    "reads of a dead server",
    "large values read",
    "unknown outcomes",
    "writes timed",
    "writes that outwaited a lease",
    "flushes",
    "read leases",
    "recalls",
    "recalls that overtook a grant",
    "evictions",
    "moves",
    "expiries",
    "refusals",
    "late messages",
    "stalls",
    "broken links",
    "partitions",
    "cut control links",
    "thread pauses",
    "suspends",
    "client crashes",
    "client exits",
    "server restarts",
    "crashes during a write",
    "clock rate changes",
    "clock steps",
    "loads from disk",
    "loads from the disk cache",
    "ranges read",
    "disk failures",
    "unsynced writes found after a crash",
    "keys handed over",
    "keys taken from the dead",
    "heartbeats of removed members",
    "leases that etcd ended early",
    "challenges answered",
    "late commits in etcd",
    "stops that lost no record",
    "appends",
    "increments",
    "calls answered on the memcached port",
    "commands forwarded",
    "clients shared by threads",
    "calls cancelled",
    "changes of a list",
    "calls refused under another list",
    "recoveries",
});
static_assert(kSeenNames.size() == static_cast<size_t>(Seen::kCount));

struct Tally {
  void Add(Seen what, uint64_t times = 1) { counts[static_cast<size_t>(what)] += times; }
  void Add(const Tally& other) {
    for (size_t i = 0; i < counts.size(); ++i) counts[i] += other.counts[i];
  }

  std::array<uint64_t, kSeenNames.size()> counts{};
};

}  // namespace leasekv::sim
