#include "server/net/metrics_server.h"

#include <civetweb.h>

#include "common/transport/socket.h"
#include "server/net/metrics.h"

namespace leasekv::server {
namespace {

int Respond(mg_connection* connection, int code, std::string_view type, std::string_view body) {
  const std::string head =
      StrCat("HTTP/1.1 ", code, " ", mg_get_response_code_text(connection, code),
             "\r\nContent-Type: ", type, "; charset=utf-8\r\nContent-Length: ", body.size(),
             "\r\nConnection: close\r\n\r\n");
  const bool head_only =
      std::string_view(mg_get_request_info(connection)->request_method) == "HEAD";
  const std::string response = StrCat(head, head_only ? "" : body);
  mg_write(connection, response.data(), response.size());
  return code;
}

int Handle(mg_connection* connection) {
  const mg_request_info& request = *mg_get_request_info(connection);
  const auto& sources = *static_cast<const MetricsServer::Sources*>(request.user_data);
  const std::string_view path = request.local_uri != nullptr ? request.local_uri : "";
  if (path == "/metrics") {
    return Respond(connection, 200, "text/plain; version=0.0.4",
                   FormatMetrics(sources.stats(), sources.health().ok()));
  }
  if (path != "/health") return Respond(connection, 404, "text/plain", "try /metrics or /health\n");
  const Status health = sources.health();
  return Respond(connection, health.ok() ? 200 : 503, "text/plain", health.ToString() + "\n");
}

}  // namespace

void MetricsServer::Stop::operator()(mg_context* http) const { mg_stop(http); }

Result<std::unique_ptr<MetricsServer>> MetricsServer::Start(const Endpoint& endpoint,
                                                            Sources sources) {
  auto self = std::make_unique<MetricsServer>();
  self->sources_ = std::move(sources);
  const std::string address = endpoint.ToString();
  // A client that says nothing holds a thread, so it gets little time.
  std::array<const char*, 7> options = {"listening_ports",    address.c_str(), "num_threads", "4",
                                        "request_timeout_ms", "2000",          nullptr};
  const mg_callbacks callbacks{.begin_request = Handle};
  self->http_.reset(mg_start(&callbacks, &self->sources_, options.data()));
  mg_server_port port{};
  if (!self->http_ || mg_get_server_ports(self->http_.get(), 1, &port) != 1) {
    // The library gives no cause, so the attempt is repeated for one.
    LEASEKV_RETURN_IF_ERROR(ListenTcp(endpoint, "--metrics_port").status());
    return Error(Code::kUnavailable, "cannot serve HTTP on ", address,
                 "; check the limits on threads and open files");
  }
  self->endpoint_ = endpoint.WithPort(port.port);
  return self;
}

}  // namespace leasekv::server
