#pragma once

#include <functional>
#include <memory>

#include "common/transport/endpoint.h"
#include "proto/messages.h"

struct mg_context;

namespace leasekv::server {

// Serves /metrics for Prometheus and /health, over HTTP, on threads of its own.
class MetricsServer {
 public:
  // Any thread may call these.
  struct Sources {
    std::function<proto::Stats()> stats;
    std::function<Status()> health;
  };

  static Result<std::unique_ptr<MetricsServer>> Start(const Endpoint& endpoint, Sources sources);

  const Endpoint& endpoint() const { return endpoint_; }

 private:
  struct Stop {
    void operator()(mg_context* http) const;
  };

  Sources sources_;
  Endpoint endpoint_;
  std::unique_ptr<mg_context, Stop> http_;
};

}  // namespace leasekv::server
