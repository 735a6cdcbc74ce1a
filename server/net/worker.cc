#include "server/net/worker.h"

#include <glog/logging.h>

#include "server/net/memcached/port_codec.h"
#include "server/net/native_codec.h"
#include "server/net/redis/resp_codec.h"

namespace leasekv::server {
namespace {

using Activity = ConnectionRunner::Activity;

constexpr Duration kYieldAfter = 2us;
constexpr Duration kYieldAfterIfAlone = 20us;  // No client that is polled needs this core.
// While some are polled, the sleeping ones are looked at this often.
constexpr Duration kEventInterval = 10us;
// A system call is best made just after a reply. Else it waits for this many idle rounds too, so
// that on a slow CPU it does not take most of the time.
constexpr uint32_t kRoundsPerSystemCall = 32;
constexpr uint32_t kMaxRoundsUndispatched = 4;
constexpr std::chrono::milliseconds kRetryInterval = 1ms;
constexpr std::chrono::milliseconds kSweepInterval = 250ms;
constexpr Duration kProbeInterval = 30s;

constexpr size_t kMaxClosing = 256;  // Beyond this, the worker does it itself.

constexpr uint64_t kMembersTag = 1;  // A connection's tag is its address.

thread_local const Worker* running_worker = nullptr;

}  // namespace

Worker::Connection::Connection(Worker& worker, Arrival arrival)
    : count(worker.service_.connections[static_cast<size_t>(arrival.kind)]),
      peer(std::move(arrival.peer)) {
  ++count;
  ++worker.service_.connections_made;
  const auto wake = [&worker, this] { worker.WakeFromAnyThread(this); };
  Service& service = worker.service_;
  if (arrival.kind == ConnectionKind::kMemcached) {
    runner.emplace(service,
                   std::make_unique<memcached::PortCodec>(service, std::move(arrival.socket)), wake,
                   worker.forwarder_ ? &*worker.forwarder_ : nullptr);
  } else if (arrival.kind == ConnectionKind::kRedis) {
    runner.emplace(service,
                   std::make_unique<redis::RespCodec>(service, std::move(arrival.socket), peer),
                   wake, worker.forwarder_ ? &*worker.forwarder_ : nullptr);
  } else {
    runner.emplace(service,
                   std::make_unique<NativeCodec>(service, std::move(arrival.channel), arrival.role),
                   wake);
  }
}

Result<std::unique_ptr<Worker>> Worker::Start(Service& service, client::Context* members) {
  LEASEKV_ASSIGN_OR_RETURN(Poller poller, Poller::Create());
  std::unique_ptr<client::EventQueue> member_events;
  if (members != nullptr) {
    LEASEKV_ASSIGN_OR_RETURN(member_events, client::EventQueue::Create(*members));
    LEASEKV_RETURN_IF_ERROR(poller.Add(member_events->descriptor(), EPOLLIN, kMembersTag));
  }
  return std::unique_ptr<Worker>(new Worker(service, std::move(poller), std::move(member_events)));
}

Worker::Worker(Service& service, Poller poller, std::unique_ptr<client::EventQueue> member_events)
    : service_(service),
      poller_(std::move(poller)),
      awake_time_(service.busy_poll ? 1s : IdlePolicy::kLongestPoll),
      member_events_(std::move(member_events)),
      last_sweep_(service.engine.Now()) {
  if (member_events_) forwarder_.emplace(member_events_->core(), service.forwarded_downloads);
  thread_ = std::thread([this] { Run(); });
}

Worker::~Worker() {
  stopping_ = true;
  poller_.Interrupt();
  thread_.join();
  connections_.clear();  // Other workers can wake these until they are gone.
}

void Worker::Adopt(Arrival arrival) {
  ++connection_count_;
  const std::lock_guard lock(inbox_mutex_);
  arrivals_.push_back(std::move(arrival));
  poller_.Interrupt();
}

void Worker::CloseConnections() {
  const std::lock_guard lock(inbox_mutex_);
  must_close_ = true;
  poller_.Interrupt();
}

void Worker::Run() {
  pthread_setname_np(pthread_self(), "leasekv-worker");
  running_worker = this;
  ServerTime next_events;
  ServerTime next_sweep;
  uint32_t rounds_undispatched = 0;
  while (!stopping_) {
    const ServerTime now = service_.engine.Now();
    if (now >= next_sweep) {
      Sweep(now);
      next_sweep = now + kSweepInterval;
    }
    waiting_.TakeDue(now, [this](Connection& connection) { WakeUp(connection); });
    woken_ = false;
    Activity activity = ServeAwake(now);
    if (forwarder_ && forwarder_->TakeNeedsPoll()) PollMembers();
    // Writes that come in one burst share a sync.
    if (idle_rounds_ > 0 || ++rounds_undispatched == kMaxRoundsUndispatched) {
      rounds_undispatched = 0;
      service_.engine.Dispatch();
    }
    if (woken_) activity = Activity::kBusy;
    if (idle_rounds_ == 0) idle_policy_.OnWork(now);
    if (activity != Activity::kBusy) {
      AwaitEvents(now, activity == Activity::kWaiting ? kRetryInterval : kSweepInterval);
      continue;
    }
    if (idle_rounds_ > 0) idle_policy_.OnIdle(now);
    if (now >= next_events && idle_rounds_ % kRoundsPerSystemCall == 0) {
      HandleEvents(0ms);
      next_events = now + kEventInterval;
    }
  }
}

// Sockets are polled all at once, through their events.
void Worker::AwaitEvents(ServerTime now, std::chrono::milliseconds longest) {
  const bool polls =
      service_.busy_poll || (now - last_socket_work_ < awake_time_ &&
                             idle_policy_.OnIdle(service_.engine.Now()) && yielder_.Yield());
  if (!polls) idle_policy_.OnSleep();
  HandleEvents(polls ? 0ms : longest);
}

void Worker::PollMembers() {
  member_events_->Poll();
  forwarder_->WakeFinished();
}

// Returns kBusy if any connection is worth polling again at once.
Activity Worker::ServeAwake(ServerTime now) {
  // A client on this core cannot send its next request while we spin.
  const bool may_spin =
      service_.busy_poll || (idle_policy_.polls() && (!polled_in_vain_ || yielder_.Yield()));
  bool polling = false;
  bool worked = false;
  PeerPlace nearest =
      now - last_socket_work_ < awake_time_ ? PeerPlace::kUnknown : PeerPlace::kOtherCore;
  const bool is_durable = service_.engine.durable();
  being_served_.swap(awake_);
  awake_.clear();
  for (Connection* connection : being_served_) {
    ConnectionRunner& runner = *connection->runner;
    Pollable& channel = runner.link();
    Activity activity = runner.Serve();
    // The disk, or a client that is to answer a recall, may need this core.
    const bool spinning = may_spin && activity != Activity::kWaiting && channel.spins() &&
                          now - connection->last_busy < awake_time_;
    if (activity != Activity::kBusy && !spinning && channel.spins()) {
      channel.Arm();
      activity = runner.Serve();
    }
    if (const Status status = runner.StatusAt(now); !status.ok()) {
      Close(*connection, status);
      continue;
    }
    if (activity == Activity::kBusy) {
      last_work_ = connection->last_busy = now;
      worked = true;
      if (!channel.spins()) last_socket_work_ = now;
    }
    // A socket's next input raises an event. But one more round lets more writes share a sync.
    const bool is_done = !channel.spins() && runner.is_drained() && !is_durable;
    connection->awake = (activity == Activity::kBusy && !is_done) || spinning;
    polling |= connection->awake;
    if (spinning) nearest = std::min(nearest, channel.peer_place());
    if (connection->awake) awake_.push_back(connection);
    if (activity == Activity::kWaiting) waiting_.Add(connection);
  }
  idle_rounds_ = worked ? 0 : idle_rounds_ + 1;
  const Duration patience = nearest == PeerPlace::kOtherCore ? kYieldAfterIfAlone : kYieldAfter;
  const bool long_idle = idle_rounds_ >= kRoundsPerSystemCall && now - last_work_ > patience;
  polled_in_vain_ = polling && (nearest == PeerPlace::kThisCore ? idle_rounds_ > 0 : long_idle);
  if (polling) return Activity::kBusy;
  return waiting_.empty() ? Activity::kIdle : Activity::kWaiting;
}

void Worker::HandleEvents(std::chrono::milliseconds longest) {
  for (const epoll_event& event : poller_.Wait(longest)) {
    if (event.data.u64 == 0) {
      TakeInbox();
    } else if (event.data.u64 == kMembersTag) {
      PollMembers();
    } else {
      auto& connection = *static_cast<Connection*>(event.data.ptr);
      connection.runner->link().Wake(Poller::HungUp(event));
      WakeUp(connection);
    }
  }
}

void Worker::TakeInbox() {
  std::vector<Arrival> arrivals;
  bool must_close = false;
  {
    const std::lock_guard lock(inbox_mutex_);
    must_close = std::exchange(must_close_, false);
    arrivals.swap(arrivals_);
    for (const Connection* connection : to_wake_) {
      if (const auto open = connections_.find(connection); open != connections_.end())
        WakeUp(*open->second);
    }
    to_wake_.clear();
  }
  for (Arrival& arrival : arrivals) {
    auto owned = std::make_unique<Connection>(*this, std::move(arrival));
    Connection& connection = *owned;
    connections_[&connection] = std::move(owned);
    const Status status =
        poller_.Add(connection.runner->link(), reinterpret_cast<uintptr_t>(&connection));
    status.ok() ? WakeUp(connection) : Close(connection, status);
  }
  if (!must_close) return;
  for (const auto& [key, connection] : connections_) {
    connection->runner->BeginClosing();
    WakeUp(*connection);
  }
}

void Worker::WakeUp(Connection& connection) {
  if (std::exchange(connection.awake, true)) return;
  waiting_.Remove(&connection);
  awake_.push_back(&connection);
}

void Worker::WakeFromAnyThread(Connection* connection) {
  if (running_worker == this) {
    woken_ = true;
    return WakeUp(*connection);
  }
  const std::lock_guard lock(inbox_mutex_);
  if (to_wake_.empty()) poller_.Interrupt();
  to_wake_.insert(connection);
}

// Finds the connections that have run out of time without raising an event.
void Worker::Sweep(ServerTime now) {
  last_sweep_ = now;
  const bool probe = now >= next_probe_;
  if (probe) next_probe_ = now + kProbeInterval;
  for (const auto& [key, connection] : connections_) {
    if (probe) connection->runner->link().Probe();
    connection->runner->Tick();
    if (!connection->runner->StatusAt(now).ok()) WakeUp(*connection);
  }
}

void Worker::Close(Connection& connection, const Status& why) {
  if (why.code() != Code::kUnavailable) {
    LOG_EVERY_T(WARNING, 1) << "closing " << connection.peer << ": " << why.ToString();
  }
  poller_.Remove(connection.runner->link());
  std::shared_ptr<Connection> closed = std::move(connections_.extract(&connection).mapped());
  --connection_count_;
  // One that has misbehaved, or that holds memory, must end at once.
  if (!connection.runner->link().is_slow_to_close() || why.code() != Code::kUnavailable ||
      connection.runner->has_transfer())
    return;
  connection.runner->StopWaking();
  if (!closer_) closer_.emplace("leasekv-close", /*threads=*/1, kMaxClosing);
  closer_->TryPost([closed = std::move(closed)]() mutable { closed.reset(); });
}

}  // namespace leasekv::server
