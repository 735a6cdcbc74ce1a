#pragma once

#include <deque>
#include <list>
#include <memory>

#include "server/net/connection_runner.h"
#include "tests/sim/cache_device.h"
#include "tests/sim/disk.h"
#include "tests/sim/event_core.h"
#include "tests/sim/host.h"
#include "tests/sim/ledger.h"
#include "tests/sim/stream_port.h"
#include "tests/sim/wire.h"

namespace leasekv::sim {

enum class Port { kNative, kMemcached, kRedis };

// One life of the server: the real engine, runners and codecs, on one thread.
class ServerProcess final : private server::StoreObserver {
 public:
  // With `former`, which has stopped in order, it starts with that one's records.
  ServerProcess(World& world, Ledger& ledger, Platter& platter, std::string name,
                ServerProcess* former = nullptr);

  Host& host() { return host_; }
  server::Engine& engine() { return engine_; }
  proto::ServerTime Reading() const { return proto::ServerTime(host_.Reading() - time_zero_); }
  bool running() const { return !stopping_ && !closing_; }
  bool has_answered() const { return answering_since_ != kNever; }
  const ServedMemory& memory() const { return memory_; }
  const proto::Geometry& geometry() const { return engine_.geometry(); }
  bool AnsweredFreelySince(Time time) const {
    return running() && answering_since_ < time && host_.RanFreelySince(time);
  }

  // For a member of a cluster. It comes before any connection.
  void ForwardThrough(client::Context& members) {
    forwarder_.emplace(members_.emplace(world_, host_, thread_, members).core(),
                       service_.forwarded_downloads);
  }

  void Accept(const std::shared_ptr<Wire>& wire, Port port);

  // The thread may be in the middle of a write, and its stack cannot be dropped. So it runs to its
  // end unheard, while clients are left with a copy of the memory as it is now.
  void Crash();
  void Stop();
  // What Server::Stop does. It returns when the thread has ended.
  void StopInOrder();

 private:
  struct Connection {
    std::shared_ptr<Wire> wire;
    Channel* channel;                    // The codec's, or the stream's.
    std::unique_ptr<StreamPort> stream;  // Null for a native connection.
    std::unique_ptr<server::ConnectionRunner> runner;
    Time served_at{0};
    Time retry_at{0};
  };

  server::Engine NewEngine(const ServerProcess* former);
  void MoveIn(ServerProcess& former);
  void Run();
  bool Serve(Connection& connection);
  static Time DueAt(Connection& connection);
  void CountStats();
  server::EngineOptions Options();
  void OnStep() override;
  void OnEvict(const proto::RecordHeader& record) override;

  World& world_;
  Ledger& ledger_;
  Host host_;
  const bool is_in_place_;
  const server::Layout layout_;
  const std::shared_ptr<const Mapping> region_;
  std::string region_at_crash_;
  ServedMemory memory_;
  server::Engine engine_;
  const Instant time_zero_;
  server::EngineState saved_;
  std::optional<Disk> disk_;
  std::optional<CacheDevice> cache_device_;
  server::Service service_;
  std::optional<EventCore> members_;
  std::optional<server::Forwarder> forwarder_;
  std::list<Connection> connections_;
  Time answering_since_ = kNever;
  bool closing_ = false;
  bool stopping_ = false;
  bool has_ended_ = false;
  const Scheduler::ThreadId thread_;
};

// Every life of the server so far. The last is the one that clients reach.
using ServerLives = std::list<ServerProcess>;
using Servers = std::deque<ServerLives>;  // One, unless it is a cluster.

}  // namespace leasekv::sim
