#pragma once

#include <array>
#include <atomic>
#include <string>

#include "server/engine/delayed_flush.h"
#include "server/engine/engine.h"
#include "server/net/access.h"
#include "server/net/redis/heap_share.h"
#include "server/net/redis/scan_cursors.h"

namespace leasekv::server {

// How a client has come.
enum class ConnectionKind { kShm, kRdma, kTcp, kMemcached, kRedis };
inline constexpr std::array<std::string_view, 5> kConnectionKindNames = {"shm", "rdma", "tcp",
                                                                         "memcached", "redis"};

// What a server's connections share.
struct Service {
  explicit Service(Engine& served)
      : engine(served), welcome{.geometry = served.geometry()}, delayed_flush(served) {}

  void Add(const proto::ReadCounts& report);

  // Tells the engine the date, if that has jumped. One thread calls it a few times a second.
  void FollowWallClock();

  // The engine's, and what is known only here.
  proto::Stats Stats() const;

  // Fixed once connections are served.
  Engine& engine;
  proto::Welcome welcome;  // Without its ticket.
  std::string welcome_fields;
  std::string why_no_rdma;
  uint32_t threads = 1;
  bool busy_poll = false;
  std::function<Status()> restart;  // Has the server restart soon, or says why it cannot.
  std::optional<bool> is_warm;      // With a state directory: whether it started with its records.

  Access access;
  DelayedFlush delayed_flush;
  // For large values on their way to other members, and from them.
  ByteBudget forwarded_uploads{kHeapTransferBytes};
  ByteBudget forwarded_downloads{kHeapTransferBytes};
  ByteBudget ordered_requests{32 * kMiB};  // See OrderedRequests.
  redis::SharedHeap redis_heap;
  ByteBudget tracked_keys{32 * kMiB};  // These two are for redis::Watches.
  ByteBudget guarded_keys{16 * kMiB};
  redis::ScanCursors scan_cursors{
      static_cast<uint64_t>(std::chrono::system_clock::now().time_since_epoch() / 1us)};
  std::atomic<uint64_t> redis_clients = 0;  // So far.
  std::array<std::atomic<uint64_t>, kConnectionKindNames.size()>
      connections{};  // Now open, by ConnectionKind.
  std::atomic<uint64_t> connections_made = 0;

 private:
  Duration unix_offset_{0};
  std::atomic<uint64_t> one_sided_hits_ = 0;
  std::atomic<uint64_t> one_sided_misses_ = 0;
  std::atomic<uint64_t> local_hits_ = 0;
};

}  // namespace leasekv::server
