#pragma once

#include <atomic>
#include <memory>
#include <mutex>
#include <string>
#include <thread>
#include <unordered_map>
#include <unordered_set>
#include <vector>

#include "client/core/event_queue.h"
#include "common/transport/poller.h"
#include "server/job_pool.h"
#include "server/net/connection_runner.h"
#include "server/net/idle_policy.h"
#include "server/net/service.h"
#include "server/net/wait_list.h"

namespace leasekv::server {

// A thread that serves its share of the connections. While messages come in quick succession it
// polls the connections that were busy a moment ago. An idle connection costs it no CPU.
class Worker {
 public:
  struct Arrival {
    ConnectionKind kind;
    std::string peer;  // For the log.
    std::unique_ptr<Channel> channel;
    std::optional<Role> role;  // If a ticket has shown it.
    Fd socket;                 // In place of the channel, on the memcached and Redis ports.
  };

  // `members` is how a member of a cluster reaches the others, or null.
  static Result<std::unique_ptr<Worker>> Start(Service& service, client::Context* members);
  ~Worker();

  // Any thread may call these.
  void Adopt(Arrival arrival);
  void CloseConnections();  // Soon, each as ConnectionRunner::BeginClosing does.
  size_t connection_count() const { return connection_count_; }
  ServerTime last_sweep() const { return last_sweep_; }  // Recent, unless the thread is stuck.

 private:
  struct Connection {
    Connection(Worker& worker, Arrival arrival);
    ~Connection() { --count; }

    std::atomic<uint64_t>& count;
    std::optional<ConnectionRunner> runner;
    std::string peer;
    bool awake = false;
    ServerTime last_busy;
  };

  Worker(Service& service, Poller poller, std::unique_ptr<client::EventQueue> member_events);

  void Run();
  void AwaitEvents(ServerTime now, std::chrono::milliseconds longest);
  void PollMembers();
  void HandleEvents(std::chrono::milliseconds longest);
  void TakeInbox();
  void WakeUp(Connection& connection);
  void WakeFromAnyThread(Connection* connection);
  ConnectionRunner::Activity ServeAwake(ServerTime now);
  void Sweep(ServerTime now);
  void Close(Connection& connection, const Status& why);

  Service& service_;
  Poller poller_;
  const Duration awake_time_;  // A connection is polled for this long after its last message.
  IdlePolicy idle_policy_;
  const std::unique_ptr<client::EventQueue> member_events_;  // These two are for a cluster.
  std::optional<Forwarder> forwarder_;
  std::unordered_map<const Connection*, std::unique_ptr<Connection>> connections_;
  std::vector<Connection*> awake_;
  std::vector<Connection*> being_served_;
  WaitList<Connection> waiting_;  // None of them is awake.
  ServerTime last_work_;
  ServerTime last_socket_work_;
  bool woken_ = false;  // One connection has given another work, so it is no time to sleep.
  uint32_t idle_rounds_ = 0;
  bool polled_in_vain_ = false;
  Yielder yielder_;
  ServerTime next_probe_;
  std::optional<JobPool> closer_;

  std::mutex inbox_mutex_;
  std::vector<Arrival> arrivals_;
  bool must_close_ = false;
  std::unordered_set<const Connection*> to_wake_;  // They may have closed since.
  std::atomic<size_t> connection_count_ = 0;
  std::atomic<ServerTime> last_sweep_;
  std::atomic<bool> stopping_ = false;
  std::thread thread_;
};

}  // namespace leasekv::server
