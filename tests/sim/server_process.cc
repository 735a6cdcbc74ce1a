#include "tests/sim/server_process.h"

#include <cstdlib>

#include "server/engine/former_region.h"
#include "server/net/memcached/port_codec.h"
#include "server/net/native_codec.h"
#include "server/net/redis/resp_codec.h"

namespace leasekv::sim {
namespace {

using Activity = server::ConnectionRunner::Activity;

constexpr Duration kSweepInterval = 250ms;

std::shared_ptr<const Mapping> NewRegion(const server::Layout& layout) {
  Result<Mapping> region = Mapping::Private(layout.region_bytes());
  if (!region.ok()) std::abort();
  return std::make_shared<Mapping>(std::move(*region));
}

}  // namespace

ServerProcess::ServerProcess(World& world, Ledger& ledger, Platter& platter, std::string name,
                             ServerProcess* former)
    : world_(world),
      ledger_(ledger),
      host_(world, std::move(name), former != nullptr ? &former->host_ : nullptr),
      is_in_place_(former != nullptr && !former->saved_.internals.empty() &&
                   world.dice.Chance(0.7)),
      layout_(is_in_place_
                  ? former->layout_
                  : server::Layout::For(world.plan.memory_bytes *
                                            (former != nullptr ? world.dice.Between(1, 2) : 1),
                                        1)),
      region_(is_in_place_ ? former->region_ : NewRegion(layout_)),
      memory_{{region_->data(), region_->size()}},
      engine_(NewEngine(former)),
      time_zero_(former != nullptr ? former->time_zero_ : host_.last_reading()),
      service_(engine_),
      thread_(world.scheduler.Spawn([this] { Run(); })) {
  if (former != nullptr)
    world.tally.Add(is_in_place_ ? Seen::kRestartInPlace : Seen::kRestartWithMove);
  if (former != nullptr && !is_in_place_) MoveIn(*former);
  // The time of day differs from host to host by up to a minute, and may have been set back.
  engine_.Succeed(
      {.version_origin = world.dice.UpTo(1min), .silence = is_in_place_ ? 0ns : Duration::max()});
  if (world.plan.durable) engine_.KeepOn(disk_.emplace(world, platter, engine_));
  if (world.plan.disk_cache_bytes > 0) engine_.EvictTo(cache_device_.emplace(world));
  host_.AllowPauses(world.plan.server_pause_chance);
}

server::Engine ServerProcess::NewEngine(const ServerProcess* former) {
  if (former == nullptr)
    return {region_->data(), layout_, {world_.dice.Next(), world_.dice.Next()}, Options(), host_};
  return {region_->data(), is_in_place_ ? server::Contents::kSaved : server::Contents::kZeros,
          layout_,         former->saved_,
          Options(),       host_};
}

// Clients go on reading the former memory, whose records are gone afterwards.
void ServerProcess::MoveIn(ServerProcess& former) {
  const std::span<char> bytes = former.region_->bytes();
  server::FormerRegion records(bytes, former.geometry(), [](std::span<char>) {});
  stopping_ = true;  // So that no step pauses.
  if (engine_.MoveIn(records, former.saved_.chains) > 0) ledger_.OnUnknownLoss();
  stopping_ = false;
  std::ranges::fill(bytes.subspan(former.layout_.ArenaOffset(0)), 0);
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
  if (port == Port::kRedis) {
    connection.stream = std::make_unique<StreamPort>(std::move(channel));
    codec = std::make_unique<server::redis::RespCodec>(service_, connection.stream->TakeServerEnd(),
                                                       "client");
  } else if (port == Port::kMemcached) {
    connection.stream = std::make_unique<StreamPort>(std::move(channel));
    codec = std::make_unique<server::memcached::PortCodec>(service_,
                                                           connection.stream->TakeServerEnd());
  } else {
    codec =
        std::make_unique<server::NativeCodec>(service_, std::move(channel), server::Role::kAdmin);
  }
  if (!running()) return wire->Break();
  connection.runner = std::make_unique<server::ConnectionRunner>(
      service_, std::move(codec), wake, connection.stream && forwarder_ ? &*forwarder_ : nullptr);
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

void ServerProcess::StopInOrder() {
  world_.Trace(host_.name(), ": stops in order");
  closing_ = true;
  for (Connection& connection : connections_) {
    connection.runner->BeginClosing();
    connection.retry_at = 0ns;
  }
  world_.scheduler.Wake(thread_, world_.now());
  const Time limit = world_.now() + world_.dice.UpTo(20 * world_.plan.pace);
  while (!connections_.empty() && world_.now() < limit) world_.scheduler.SleepFor(world_.plan.pace);
  if (disk_) return Crash();
  Stop();
  while (!has_ended_) world_.scheduler.SleepFor(world_.plan.pace);
  memory_.server_dead = true;
  saved_ = engine_.Save();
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
  has_ended_ = true;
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
  StreamPort* const stream = connection.stream.get();
  bool moved_bytes = stream != nullptr && stream->PassRequests();
  connection.runner->link().Wake(/*hung_up=*/false);
  const Activity activity = connection.runner->Serve();
  moved_bytes |= stream != nullptr && stream->PassReplies();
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
  return status.ok() && (stream == nullptr || connection.channel->status().ok());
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
  if (memory_.server_dead) return;  // One that stops in order still finishes its write.
  const proto::ServerTime now(host_.last_reading() - time_zero_);
  if (!world_.plan.wild_clocks && now < record.lease.expires()) {
    world_.Fail(kInconsistent, "the server evicted ", record.key(), " under a valid lease");
  }
  if (!disk_) ledger_.OnEviction(record);
}

}  // namespace leasekv::sim
