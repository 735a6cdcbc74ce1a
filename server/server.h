#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "common/huge_pages.h"
#include "server/cleaner.h"
#include "server/cluster/options.h"
#include "server/durable/options.h"
#include "server/net/acceptor.h"
#include "server/net/metrics_server.h"

namespace leasekv::server {

class Node;

enum class RdmaMode {
  kAuto,  // Offer RDMA if it can be set up.
  kOn,    // Do not start without it.
  kOff,
};

struct DiskCacheOptions {
  std::string folder;
  uint64_t bytes = 0;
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
  std::optional<uint16_t> metrics_port;
  std::optional<DiskOptions> disk;  // None makes it a cache.
  std::optional<DiskCacheOptions> disk_cache;
  std::optional<ClusterOptions> cluster;
  EngineOptions engine;
};

// A running server. Destroying it closes every connection.
class Server {
 public:
  static Result<std::unique_ptr<Server>> Start(const ServerOptions& options, Clock& clock);

  ~Server();

  const Endpoint& endpoint() const { return endpoint_; }

  // For how long from its start it holds requests, since clients may still trust a former server.
  Duration silence() const { return engine_->silence(); }

  // For connections made from now on. A failure changes nothing.
  Status SetTokens(const Tokens& tokens);

  // A member hands its shards over, unless `interrupted` says to stop at once.
  void LeaveCluster(const Deadline::Cancelled& interrupted);

  // Ok if it answers requests.
  Status Health() const;
  // Ok unless it will never answer again, and so should exit.
  Status Failure() const;

 private:
  Server();

  Status Listen(const ServerOptions& options);
  Status StartEngine(const ServerOptions& options, const Layout& layout, Clock& clock);
  Status JoinCluster(const ServerOptions& options);
  Status OfferRdma(const ServerOptions& options);
  Status OfferMetrics(Fd listener);

  // Destroyed from the bottom up. The port is given up only when no thread can grant trust any
  // more, since a successor counts its silence from when it has the port.
  SharedMemory region_;
  std::optional<HugePager> pager_;
  Listeners listeners_;
  Endpoint endpoint_;
  std::optional<Engine> engine_;
  std::unique_ptr<Disk> disk_;
  std::unique_ptr<CacheDevice> cache_device_;
  std::optional<Cleaner> cleaner_;
  std::optional<Service> service_;
  std::unique_ptr<Node> node_;
  std::vector<std::unique_ptr<Worker>> workers_;
  std::unique_ptr<Acceptor> acceptor_;
  std::unique_ptr<MetricsServer> metrics_;
};

}  // namespace leasekv::server
