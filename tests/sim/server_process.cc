#include "tests/sim/server_process.h"

#include <cstdlib>

#include "server/net/memcached/text_codec.h"
#include "server/net/native_codec.h"

namespace leasekv::sim {
namespace {

using Activity = server::ConnectionRunner::Activity;

constexpr Duration kSweepInterval = 250ms;

Mapping NewRegion(const server::Layout& layout) {
  Result<Mapping> region = Mapping::Private(layout.region_bytes());
  if (!region.ok()) std::abort();
  return std::move(*region);
}

}  // namespace

ServerProcess::ServerProcess(World& world, Ledger& ledger, Platter& platter, std::string name)
    : world_(world),
      ledger_(ledger),
      host_(world, std::move(name)),
      layout_(server::Layout::For(world.plan.memory_bytes, 1)),
      region_(NewRegion(layout_)),
      memory_{{region_.data(), region_.size()}},
      engine_(region_.data(), layout_, {world.dice.Next(), world.dice.Next()}, Options(), host_),
      started_(host_.last_reading()),
      service_(engine_),
      thread_(world.scheduler.Spawn([this] { Run(); })) {
  // The time of day differs from host to host by up to a minute, and may have been set back.
  engine_.Succeed({.version_origin = world.dice.UpTo(1min)});
  if (world.plan.durable) engine_.KeepOn(disk_.emplace(world, platter, engine_));
  if (world.plan.disk_cache_bytes > 0) engine_.EvictTo(cache_device_.emplace(world));
  host_.AllowPauses(world.plan.server_pause_chance);
}

server::EngineOptions ServerProcess::Options() {
  server::EngineOptions options = world_.plan.engine;
  options.observer = this;
  return options;
}

void ServerProcess::Accept(const std::shared_ptr<Wire>& wire, Port port) {
  auto channel = std::make_unique<WireChannel>(world_, host_, wire, kServerSide);
  // Making a codec reads the clock, where this thread may pause and the server's run.
  std::list<Connection> unlisted;
  Connection& connection = unlisted.emplace_back(Connection{wire, channel.get()});
  const auto wake = [&connection] { connection.retry_at = 0ns; };
  std::unique_ptr<server::Codec> codec;
  if (port == Port::kMemcached) {
    connection.memcached = std::make_unique<MemcachedPort>(std::move(channel));
    codec = std::make_unique<server::memcached::TextCodec>(service_,
                                                           connection.memcached->TakeServerEnd());
  } else {
    codec =
        std::make_unique<server::NativeCodec>(service_, std::move(channel), server::Role::kAdmin);
  }
  if (stopping_) return wire->Break();
  connection.runner = std::make_unique<server::ConnectionRunner>(
      service_, std::move(codec), wake,
      connection.memcached && forwarder_ ? &*forwarder_ : nullptr);
  connections_.splice(connections_.end(), unlisted);
  wire->WakeOnNews(kServerSide, thread_);
}

void ServerProcess::Crash() {
  world_.Trace(host_.name(), ": crashes");
  if (memory_.mid_write) world_.tally.Add(Seen::kCrashDuringWrite);
  region_at_crash_ = memory_.bytes;
  memory_ = {.bytes = region_at_crash_, .server_dead = true};
  for (Connection& connection : connections_) connection.wire->Break();
  if (disk_) disk_->PullPlug();
  if (!disk_ && !world_.plan.clustered()) ledger_.OnServerCrash();
  Stop();
}

void ServerProcess::Stop() {
  stopping_ = true;
  world_.scheduler.Wake(thread_, world_.now());
}

void ServerProcess::Run() {
  Time sweep_at{0};
  while (!stopping_) {
    if (answering_since_ == kNever && engine_.TrustTermAt(engine_.Now()) > 0ns && !stopping_) {
      answering_since_ = world_.now();
      ledger_.OnServerAnswering();
    }
    const bool sweep = world_.now() >= sweep_at;
    if (sweep) {
      engine_.Tick(engine_.Now());
      engine_.Clean(engine_.Now());
      for (Connection& connection : connections_) connection.runner->Tick();
      sweep_at = world_.now() + kSweepInterval;
    }
    for (auto next = connections_.begin(); next != connections_.end();) {
      const bool keep = (!sweep && DueAt(*next) > world_.now()) || Serve(*next);
      next = keep ? std::next(next) : connections_.erase(next);
    }
    engine_.Dispatch();
    Time due_at = disk_ ? std::min(sweep_at, disk_->Step()) : sweep_at;
    if (cache_device_) due_at = std::min(due_at, cache_device_->Step());
    if (forwarder_) {
      if (forwarder_->TakeNeedsPoll()) world_.tally.Add(Seen::kForwardedCommand);
      due_at = std::min(due_at, members_->Poll());
      forwarder_->WakeFinished();
    }
    for (Connection& connection : connections_) due_at = std::min(due_at, DueAt(connection));
    if (!stopping_) world_.scheduler.IdleUntil(due_at);
  }
  CountStats();
  connections_.clear();
  members_.reset();
  if (disk_) disk_->Drain();
  if (cache_device_) cache_device_->Drain();
}

// As in the daemon, a connection is served only when something says so: a lost wake-up shows.
Time ServerProcess::DueAt(Connection& connection) {
  if (connection.wire->TakeNewsOfRoom(kServerSide)) connection.retry_at = 0ns;
  return std::min(connection.retry_at,
                  connection.wire->NextNews(kServerSide, connection.served_at));
}

bool ServerProcess::Serve(Connection& connection) {
  connection.served_at = world_.now();
  connection.retry_at = kNever;
  MemcachedPort* const memcached = connection.memcached.get();
  bool moved_bytes = memcached != nullptr && memcached->PassRequests();
  connection.runner->link().Wake(/*hung_up=*/false);
  const Activity activity = connection.runner->Serve();
  moved_bytes |= memcached != nullptr && memcached->PassReplies();
  if (activity == Activity::kBusy || moved_bytes) {
    connection.retry_at = 0ns;
    return true;
  }
  if (activity == Activity::kWaiting) {
    connection.retry_at = std::min(connection.retry_at, world_.now() + world_.plan.pace);
  }
  connection.channel->CheckPeer();
  const Status status = connection.runner->StatusAt(engine_.Now());
  if (status.code() == Code::kProtocolError) world_.Fail("the server said: ", status.message());
  return status.ok() && (memcached == nullptr || connection.channel->status().ok());
}

void ServerProcess::CountStats() {
  proto::Stats stats = engine_.Stats();
  const auto add = [&](Seen what, const char* name) {
    world_.tally.Add(what, static_cast<uint64_t>(stats[name]));
  };
  add(Seen::kReadLease, "read_leases_granted");
  add(Seen::kRecall, "recalls");
  add(Seen::kEviction, "evictions");
  add(Seen::kMove, "moves");
  add(Seen::kExpiry, "expirations");
  add(Seen::kRefusal, "refused");
}

void ServerProcess::OnStep() {
  if (stopping_ || !world_.Strikes(world_.plan.step_pause_chance)) return;
  memory_.mid_write = true;
  host_.PauseUntil(world_.now() + Scale(world_.plan.pace, world_.dice.Magnitude(0.1, 5)));
  memory_.mid_write = false;
}

void ServerProcess::OnEvict(const proto::RecordHeader& record) {
  if (stopping_) return;
  const proto::ServerTime now(host_.last_reading() - started_);
  if (!world_.plan.wild_clocks && now < record.lease.expires()) {
    world_.Fail(kInconsistent, "the server evicted ", record.key(), " under a valid lease");
  }
  if (!disk_) ledger_.OnEviction(record);
}

}  // namespace leasekv::sim
