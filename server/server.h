#pragma once

#include <memory>
#include <optional>
#include <vector>

#include "common/huge_pages.h"
#include "server/cleaner.h"
#include "server/net/acceptor.h"
#include "server/net/metrics_server.h"
#include "server/options.h"

namespace leasekv::server {

class Node;
class StateKeeper;

// A running server. Destroying it without Stop breaks its connections, and keeps no state.
class Server {
 public:
  // What a member of a cluster does with its shards when it stops.
  enum class Shards {
    kHandOver,
    kKeep,  // For a restart in place. One that is drained, or has no state directory, cannot.
  };

  static Result<std::unique_ptr<Server>> Start(const ServerOptions& options, Clock& clock);

  ~Server();

  const Endpoint& endpoint() const { return endpoint_; }

  // For how long from its start it holds requests, since clients may still trust a former server.
  Duration silence() const { return engine_->silence(); }

  // For connections made from now on. A failure changes nothing.
  Status SetTokens(const Tokens& tokens);
  void SetCertificate(const TlsCertificate& certificate);

  // Ends its connections in order, and saves its state if it has a directory for that. A handover
  // ends at once if `interrupted` says so. Only destruction may follow.
  Status Stop(Shards shards, const Deadline::Cancelled& interrupted);

  // Ok if it answers requests.
  Status Health() const;
  // Ok unless it will never answer again, and so should exit.
  Status Failure() const;

 private:
  explicit Server(Clock& clock);

  Status StartParts(const ServerOptions& options);
  Status Listen(const ServerOptions& options);
  Status ListenFor(std::string_view protocol, std::optional<uint16_t> port, Fd& listener);
  Status MakeEngine(ServerOptions options);
  Status StartEngine(const ServerOptions& options);
  Status StartService(const ServerOptions& options);
  Status JoinCluster(const ServerOptions& options);
  Status OfferRdma(const ServerOptions& options);
  Status OfferMetrics();
  Status CheckWorkers() const;
  void CloseConnections();
  Status SaveState(Instant last_served);

  Clock& clock_;
  std::atomic<bool> stopping_ = false;

  // Destroyed from the bottom up. The port is given up only when no thread can grant trust any
  // more, since a successor counts its silence from when it has the port.
  SharedMemory region_;
  std::optional<HugePager> pager_;
  Listeners listeners_;
  Fd metrics_listener_;
  Endpoint endpoint_;
  std::vector<uint16_t> ports_;  // Those that take writes.
  std::string member_address_;
  std::unique_ptr<StateKeeper> keeper_;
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
