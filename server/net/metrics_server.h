#pragma once

#include <deque>
#include <functional>
#include <memory>
#include <thread>

#include "common/fd.h"
#include "proto/messages.h"

struct bufferevent;
struct evconnlistener;
struct event;
struct event_base;
struct evhttp;

namespace leasekv::server {

// Serves /metrics for Prometheus and three probes, over HTTP, on a thread of its own.
class MetricsServer {
 public:
  // All are called on the metrics thread.
  struct Sources {
    std::function<proto::Stats()> stats;
    std::function<Status()> health;
    std::function<Status()> readiness;
    std::function<Status()> liveness;
  };

  static Result<std::unique_ptr<MetricsServer>> Start(Fd listener, Sources sources);
  ~MetricsServer();

 private:
  template <typename T>
  using Owned = std::unique_ptr<T, void (*)(T*)>;

  explicit MetricsServer(Sources sources);
  void Run();
  void DropClosed();
  bufferevent* NewConnection();

  Sources sources_;
  Fd stop_eventfd_;
  Owned<event_base> events_;
  Owned<event> stop_;
  std::deque<Owned<bufferevent>> connections_;  // May include closed ones, until DropClosed.
  Owned<evhttp> http_;
  evconnlistener* listener_ = nullptr;  // Belongs to `http_`.
  std::thread thread_;
};

}  // namespace leasekv::server
