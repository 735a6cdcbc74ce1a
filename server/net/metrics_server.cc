#include "server/net/metrics_server.h"

#include <event2/buffer.h>
#include <event2/bufferevent.h>
#include <event2/event.h>
#include <event2/http.h>
#include <event2/listener.h>
#include <sys/eventfd.h>

#include "common/thread.h"
#include "server/net/metrics.h"

namespace leasekv::server {
namespace {

constexpr int kIdleSeconds = 5;
constexpr size_t kMaxConnections = 64;
constexpr size_t kMaxHeaderBytes = 8 * kKiB;

void Respond(evhttp_request* request, int code, const char* type, std::string_view body) {
  evkeyvalq* headers = evhttp_request_get_output_headers(request);
  evhttp_add_header(headers, "Content-Type", type);
  evhttp_add_header(headers, "Connection", "close");
  if (evhttp_request_get_command(request) != EVHTTP_REQ_HEAD) {
    evbuffer_add(evhttp_request_get_output_buffer(request), body.data(), body.size());
  }
  evhttp_send_reply(request, code, nullptr, nullptr);
}

void Handle(evhttp_request* request, void* context) {
  const auto& sources = *static_cast<const MetricsServer::Sources*>(context);
  const char* given = evhttp_uri_get_path(evhttp_request_get_evhttp_uri(request));
  const std::string_view path = given != nullptr ? given : "";
  const auto probe = [request](const Status& status) {
    Respond(request, status.ok() ? HTTP_OK : HTTP_SERVUNAVAIL, "text/plain",
            status.ToString() + "\n");
  };
  if (path == "/metrics") {
    Respond(request, HTTP_OK, "text/plain; version=0.0.4",
            FormatMetrics(sources.stats(), sources.health().ok()));
  } else if (path == "/health") {
    probe(sources.health());
  } else if (path == "/ready") {
    probe(sources.readiness());
  } else if (path == "/live") {
    probe(sources.liveness());
  } else {
    Respond(request, HTTP_NOTFOUND, "text/plain", "try /metrics, /health, /ready or /live\n");
  }
}

// evhttp clears the callbacks when it closes a connection.
bool IsOpen(bufferevent* stream) {
  bufferevent_event_cb on_event = nullptr;
  bufferevent_getcb(stream, nullptr, nullptr, &on_event, nullptr);
  return on_event != nullptr;
}

void Stop(evutil_socket_t /*descriptor*/, short /*what*/, void* events) {
  event_base_loopbreak(static_cast<event_base*>(events));
}

}  // namespace

MetricsServer::MetricsServer(Sources sources)
    : sources_(std::move(sources)),
      stop_eventfd_(eventfd(0, EFD_CLOEXEC)),
      events_(event_base_new(), event_base_free),
      stop_(events_ ? event_new(events_.get(), stop_eventfd_.get(), EV_READ, Stop, events_.get())
                    : nullptr,
            event_free),
      http_(events_ ? evhttp_new(events_.get()) : nullptr, evhttp_free) {}

Result<std::unique_ptr<MetricsServer>> MetricsServer::Start(Fd listener, Sources sources) {
  std::unique_ptr<MetricsServer> self(new MetricsServer(std::move(sources)));
  evhttp* http = self->http_.get();
  if (!self->stop_eventfd_.valid() || !self->stop_ || http == nullptr ||
      event_add(self->stop_.get(), nullptr) != 0) {
    return SystemError("serve HTTP");
  }
  evhttp_bound_socket* bound = evhttp_accept_socket_with_handle(http, listener.get());
  if (bound == nullptr) return SystemError("serve HTTP");
  self->listener_ = evhttp_bound_socket_get_listener(bound);
  listener.Release();  // It is closed with `http`.
  evhttp_set_allowed_methods(http, EVHTTP_REQ_GET | EVHTTP_REQ_HEAD);
  evhttp_set_timeout(http, kIdleSeconds);
  evhttp_set_max_headers_size(http, kMaxHeaderBytes);
  evhttp_set_max_body_size(http, 0);
  evhttp_set_bevcb(
      http,
      [](event_base*, void* own) { return static_cast<MetricsServer*>(own)->NewConnection(); },
      self.get());
  evhttp_set_gencb(http, Handle, &self->sources_);
  LEASEKV_ASSIGN_OR_RETURN(self->thread_,
                           StartThread("leasekv-metrics", [own = self.get()] { own->Run(); }));
  return self;
}

void MetricsServer::Run() {
  while (event_base_loop(events_.get(), EVLOOP_ONCE) == 0 && !event_base_got_break(events_.get())) {
    DropClosed();
    evconnlistener_enable(listener_);
  }
}

void MetricsServer::DropClosed() {
  std::erase_if(connections_, [](const auto& stream) { return !IsOpen(stream.get()); });
}

// libevent 2.1 has no limit on connections. At our limit the oldest is closed, so that idle ones
// can neither use up the server's descriptors nor lock out a health check.
bufferevent* MetricsServer::NewConnection() {
  DropClosed();
  if (connections_.size() == kMaxConnections) {
    bufferevent_trigger_event(connections_.front().get(), BEV_EVENT_READING | BEV_EVENT_EOF, 0);
    connections_.pop_front();
    evconnlistener_disable(listener_);  // The oldest closes only once libevent stops accepting.
  }
  // The stream keeps reading while we hold a reference, so it must own its descriptor until then.
  bufferevent* stream = bufferevent_socket_new(events_.get(), -1, BEV_OPT_CLOSE_ON_FREE);
  if (stream == nullptr) return nullptr;
  bufferevent_setwatermark(stream, EV_READ, 0, 2 * kMaxHeaderBytes);
  bufferevent_incref(stream);
  connections_.emplace_back(stream, [](bufferevent* held) { bufferevent_decref(held); });
  return stream;
}

MetricsServer::~MetricsServer() {
  if (!thread_.joinable()) return;
  eventfd_write(stop_eventfd_.get(), 1);
  thread_.join();
}

}  // namespace leasekv::server
