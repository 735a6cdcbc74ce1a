#pragma once

#include <array>
#include <atomic>
#include <string>

#include "server/engine/delayed_flush.h"
#include "server/engine/engine.h"
#include "server/net/access.h"

namespace leasekv::server {

// How a client has come.
enum class ConnectionKind { kShm, kRdma, kTcp, kMemcached };
inline constexpr std::array<std::string_view, 4> kConnectionKindNames = {"shm", "rdma", "tcp",
                                                                         "memcached"};

// What a server's connections share.
struct Service {
  explicit Service(Engine& served)
      : engine(served), welcome{.geometry = served.geometry()}, delayed_flush(served) {}

  void Add(const proto::ReadCounts& report);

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
  std::array<std::atomic<uint64_t>, kConnectionKindNames.size()>
      connections{};  // Now open, by ConnectionKind.
  std::atomic<uint64_t> connections_made = 0;

 private:
  std::atomic<uint64_t> one_sided_hits_ = 0;
  std::atomic<uint64_t> one_sided_misses_ = 0;
  std::atomic<uint64_t> local_hits_ = 0;
};

}  // namespace leasekv::server
