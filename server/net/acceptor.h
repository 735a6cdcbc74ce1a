#pragma once

#include <atomic>
#include <map>
#include <memory>
#include <optional>
#include <span>
#include <thread>

#include "common/transport/rdma_listener.h"
#include "server/net/worker.h"

namespace leasekv::server {

struct Listeners {
  Fd tcp;
  Fd shm;
  Fd memcached;  // These two, if they are offered.
  Fd redis;
  std::optional<RdmaListener> rdma;
};

// A thread that takes new connections and hands them to the least loaded worker.
//
// Every native client starts on TCP, where it proves its token and is given a ticket.
// The shm and RDMA listeners ask only for that ticket, and give nothing away before they have it.
class Acceptor {
 public:
  struct Options {
    Listeners& listeners;
    const Fd& region_file;
    std::span<const std::unique_ptr<Worker>> workers;
    size_t max_connections;
  };

  static Result<std::unique_ptr<Acceptor>> Start(Service& service, const Options& options);
  ~Acceptor();

 private:
  struct AwaitingTicket {
    Fd socket;
    ServerTime give_up_at;
  };

  Acceptor(Service& service, const Options& options, Poller poller);

  void Run();
  Status Handle(int fd);
  Status AcceptTcp(const Fd& listener, ConnectionKind kind);
  Status AcceptShmSocket();
  Status TakeShmTicket(Fd socket);
  Status AcceptRdma();
  size_t ConnectionCount() const;
  std::optional<Role> Redeem(std::string_view ticket, Tickets::Listener listener) const;
  void HandOver(Worker::Arrival arrival);

  Service& service_;
  const Options options_;
  Poller poller_;
  std::map<int, AwaitingTicket> awaiting_ticket_;
  std::atomic<bool> stopping_ = false;
  std::thread thread_;
};

}  // namespace leasekv::server
