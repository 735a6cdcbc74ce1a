#include "server/net/acceptor.h"

#include <glog/logging.h>
#include <sys/socket.h>

#include <algorithm>

#include "common/transport/shm_channel.h"
#include "common/transport/socket.h"
#include "common/transport/tcp_channel.h"

namespace leasekv::server {
namespace {

constexpr std::chrono::milliseconds kTickInterval = 250ms;
constexpr size_t kMaxAwaitingTicket = 256;
// A listener that cannot accept, for lack of descriptors say, stays readable.
constexpr Duration kPauseAfterFailure = 10ms;

// A descriptor is its own tag, shifted since the tag zero is taken.
uint64_t TagOf(int fd) { return fd + 1; }

}  // namespace

Result<std::unique_ptr<Acceptor>> Acceptor::Start(Service& service, const Options& options) {
  LEASEKV_ASSIGN_OR_RETURN(Poller poller, Poller::Create());
  const Listeners& listeners = options.listeners;
  std::vector<int> fds = {listeners.tcp.get(), listeners.shm.get()};
  if (listeners.rdma) {
    fds.push_back(listeners.rdma->requests_descriptor());
    for (const int fd : listeners.rdma->device_descriptors())
      LEASEKV_RETURN_IF_ERROR(poller.Add(fd, EPOLLIN | EPOLLET, TagOf(fd)));
  }
  for (const Fd* optional : {&listeners.memcached, &listeners.redis}) {
    if (optional->valid()) fds.push_back(optional->get());
  }
  for (const int fd : fds) LEASEKV_RETURN_IF_ERROR(poller.Add(fd, EPOLLIN, TagOf(fd)));
  return std::unique_ptr<Acceptor>(new Acceptor(service, options, std::move(poller)));
}

Acceptor::Acceptor(Service& service, const Options& options, Poller poller)
    : service_(service),
      options_(options),
      poller_(std::move(poller)),
      thread_([this] { Run(); }) {}

Acceptor::~Acceptor() {
  stopping_ = true;
  poller_.Interrupt();
  thread_.join();
}

void Acceptor::Run() {
  pthread_setname_np(pthread_self(), "leasekv-accept");
  while (!stopping_) {
    service_.FollowWallClock();
    const Duration rest =
        std::min<Duration>(service_.delayed_flush.Step(service_.engine.Now()), kTickInterval);
    for (const epoll_event& event :
         poller_.Wait(std::chrono::ceil<std::chrono::milliseconds>(rest))) {
      if (event.data.u64 == 0) continue;
      if (const Status status = Handle(static_cast<int>(event.data.u64 - 1)); !status.ok()) {
        LOG_EVERY_T(WARNING, 1) << status.message();
        std::this_thread::sleep_for(kPauseAfterFailure);
      }
    }
    const ServerTime now = service_.engine.Now();
    std::erase_if(awaiting_ticket_,
                  [now](const auto& item) { return now >= item.second.give_up_at; });
    service_.engine.Tick(now);
  }
}

Status Acceptor::Handle(int fd) {
  const Listeners& listeners = options_.listeners;
  if (fd == listeners.tcp.get()) return AcceptTcp(listeners.tcp, ConnectionKind::kTcp);
  if (fd == listeners.memcached.get())
    return AcceptTcp(listeners.memcached, ConnectionKind::kMemcached);
  if (fd == listeners.redis.get()) return AcceptTcp(listeners.redis, ConnectionKind::kRedis);
  if (fd == options_.listeners.shm.get()) return AcceptShmSocket();
  if (auto waiting = awaiting_ticket_.extract(fd)) {
    poller_.Remove(fd);
    return TakeShmTicket(std::move(waiting.mapped().socket));
  }
  return options_.listeners.rdma ? AcceptRdma() : Status();
}

Status Acceptor::AcceptTcp(const Fd& listener, ConnectionKind kind) {
  const bool native = kind == ConnectionKind::kTcp;
  LEASEKV_ASSIGN_OR_RETURN(Fd socket, Accept(listener));
  if (!socket.valid()) return {};
  Worker::Arrival arrival{kind, Endpoint::PeerOf(socket).ToString(), nullptr, std::nullopt,
                          std::move(socket)};
  if (native) {
    TcpStream stream(std::move(arrival.socket));
    stream.OfferTls(service_.access.KeyFinder());
    arrival.channel = NewTcpChannel(std::move(stream));
  }
  if (ConnectionCount() < options_.max_connections) {
    HandOver(std::move(arrival));
    return {};
  }
  const std::string why = StrCat("the server has its limit of ", options_.max_connections,
                                 " connections; close some, or raise --max_connections");
  LOG_EVERY_T(WARNING, 1) << "refusing " << arrival.peer << ": " << why;
  if (native) {
    arrival.channel->Send(BytesOf(proto::Hello{.code = Code::kUnavailable}), why);
    arrival.channel->Flush();
  } else {
    const std::string line = StrCat(
        kind == ConnectionKind::kRedis ? "-ERR max number of clients reached: " : "SERVER_ERROR ",
        why, "\r\n");
    send(arrival.socket.get(), line.data(), line.size(), MSG_NOSIGNAL);
  }
  return {};
}

Status Acceptor::AcceptShmSocket() {
  LEASEKV_ASSIGN_OR_RETURN(Fd socket, Accept(options_.listeners.shm));
  if (!socket.valid()) return {};
  // A real client sends its ticket at once, so the one that has waited longest is not real.
  if (awaiting_ticket_.size() == kMaxAwaitingTicket) {
    awaiting_ticket_.erase(std::min_element(
        awaiting_ticket_.begin(), awaiting_ticket_.end(),
        [](const auto& a, const auto& b) { return a.second.give_up_at < b.second.give_up_at; }));
  }
  const int fd = socket.get();
  awaiting_ticket_[fd] = {std::move(socket), service_.engine.Now() + Access::kHandshakeTime};
  return poller_.Add(fd, EPOLLIN, TagOf(fd));
}

Status Acceptor::TakeShmTicket(Fd socket) {
  proto::Ticket ticket{};
  if (recv(socket.get(), ticket.data(), ticket.size(), 0) != sizeof(ticket)) return {};
  const std::optional<Role> role = Redeem(BytesOf(ticket), Tickets::Listener::kShm);
  if (!role) return {};
  ucred peer{};
  socklen_t size = sizeof(peer);
  getsockopt(socket.get(), SOL_SOCKET, SO_PEERCRED, &peer, &size);
  LEASEKV_ASSIGN_OR_RETURN(std::unique_ptr<Channel> channel,
                           AcceptShm(std::move(socket), options_.region_file));
  HandOver({ConnectionKind::kShm, StrCat("local process ", peer.pid), std::move(channel), role});
  return {};
}

Status Acceptor::AcceptRdma() {
  RdmaListener& listener = *options_.listeners.rdma;
  for (const std::string& report : listener.TakeDeviceEvents()) LOG(WARNING) << report;
  std::optional<Role> role;
  const auto admits = [&](std::string_view ticket) {
    return (role = Redeem(ticket, Tickets::Listener::kRdma)).has_value();
  };
  LEASEKV_ASSIGN_OR_RETURN(std::unique_ptr<Channel> channel, listener.Accept(admits));
  if (channel) HandOver({ConnectionKind::kRdma, "an RDMA client", std::move(channel), role});
  return {};
}

size_t Acceptor::ConnectionCount() const {
  size_t count = 0;
  for (const auto& worker : options_.workers) count += worker->connection_count();
  return count;
}

// A client's TCP connection is still counted while it moves to another transport, so the limit
// here is looser. It binds only a client that saves tickets up.
std::optional<Role> Acceptor::Redeem(std::string_view ticket, Tickets::Listener listener) const {
  if (ConnectionCount() >= 2 * options_.max_connections) return std::nullopt;
  return service_.access.tickets().Redeem(ticket.substr(0, sizeof(proto::Ticket)), listener,
                                          service_.engine.Now());
}

void Acceptor::HandOver(Worker::Arrival arrival) {
  const auto least_loaded = std::min_element(
      options_.workers.begin(), options_.workers.end(),
      [](const auto& a, const auto& b) { return a->connection_count() < b->connection_count(); });
  (*least_loaded)->Adopt(std::move(arrival));
}

}  // namespace leasekv::server
