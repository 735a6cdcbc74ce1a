#pragma once

#include <optional>
#include <string>

#include "common/transport/endpoint.h"
#include "common/transport/shared_receives.h"
#include "server/cluster/options.h"
#include "server/durable/options.h"
#include "server/engine/engine.h"
#include "server/net/access.h"

namespace leasekv::server {

enum class RdmaMode {
  kAuto,  // Offer RDMA if it can be set up.
  kOn,    // Do not start without it.
  kOff,
};

struct DiskCacheOptions {
  std::string folder;
  uint64_t bytes = 0;
};

struct StateOptions {
  std::string folder;
  Duration max_downtime = 30s;
};

struct ServerOptions {
  HostPort listen{"127.0.0.1", proto::kDefaultPort};  // Port 0 takes any free one.
  Tokens tokens;
  bool insecure = false;
  uint64_t memory_bytes = Layout::kDefaultMemoryBytes;
  uint32_t threads = 1;
  bool busy_poll = false;  // The workers never sleep.
  size_t max_connections = 4096;
  RdmaMode rdma = RdmaMode::kAuto;
  std::string rdma_device;
  uint8_t rdma_traffic_class = 0;
  uint32_t rdma_receive_buffers = SharedReceives::kDefaultBuffers;
  std::optional<uint16_t> memcached_port;
  bool memcached_insecure = false;
  std::optional<uint16_t> redis_port;
  std::optional<TlsCertificate> certificate;  // For those two ports.
  std::optional<uint16_t> metrics_port;
  std::optional<DiskOptions> disk;  // None makes it a cache.
  std::optional<DiskCacheOptions> disk_cache;
  std::optional<ClusterOptions> cluster;
  EngineOptions engine;
  std::optional<StateOptions> state;
  // If set, an admin may ask for a restart. It has another thread make one, or says why not.
  std::function<Status()> on_restart;
};

}  // namespace leasekv::server
