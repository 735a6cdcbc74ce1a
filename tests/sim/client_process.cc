#include "tests/sim/client_process.h"

#include <cstdlib>

#include "tests/sim/caller.h"

namespace leasekv::sim {

ClientProcess::ClientProcess(World& world, Ledger& ledger, Servers& servers, const Etcd& etcd,
                             std::string name)
    : world_(world),
      ledger_(ledger),
      host_(world, std::move(name)),
      callers_(world.dice.OneOf({1, 1, 2, 3})) {
  Dice& dice = world.dice;
  const Transport transport =
      dice.OneOf({Transport::kShm, Transport::kRdma, Transport::kRdma, Transport::kTcp});
  std::vector<size_t> first_lines;
  const auto line_if_used = [&](double chance) -> Line* {
    if (chance == 0) return nullptr;
    return &lines_.emplace_back(world, host_, servers[dice.Below(servers.size())], Transport::kTcp);
  };
  for (uint64_t i = 0; i < callers_; ++i) {
    Line* memcached = line_if_used(world.plan.memcached_chance);
    Line* redis = line_if_used(world.plan.redis_chance);
    const size_t first_line = first_lines.emplace_back(lines_.size());
    world.scheduler.Spawn([=, this] { RunCaller(first_line, memcached, redis); });
    for (ServerLives& server : servers) lines_.emplace_back(world, host_, server, transport);
  }
  if (dice.Chance(0.7)) {
    for (ServerLives& server : servers) {
      auto cache =
          client::ValueCache::Create({.bytes = 64 * kKiB, .on_demand = dice.Chance(0.5)}, host_);
      if (!cache.ok()) std::abort();
      Line& line = lines_.emplace_back(world, host_, server, transport);
      client::LeaseKeeper& keeper =
          keepers_.emplace_back(*caches_.emplace_back(std::move(*cache)), line.NewDialer(), host_);
      world.scheduler.Spawn([&keeper] { keeper.Run(); });
    }
  }
  if (world.plan.clustered()) {
    directory_ = std::make_shared<client::Directory>(etcd.map());
    world.scheduler.Spawn([this, &etcd] { WatchMap(etcd); });
  }
  if (callers_ > 1 && !world.plan.listed && dice.Chance(0.5)) {
    shared_ = NewClient(std::move(first_lines));
    events_.emplace(world, host_, shared_);
    world.tally.Add(Seen::kSharedClient);
  }
  host_.AllowPauses(world.plan.client_pause_chance);
  world.Trace(host_.name(), ": starts ", callers_, " threads on ", TransportName(transport),
              caches_.empty() ? "" : " with a cache");
}

void ClientProcess::Crash() {
  Exit();
  for (Line& line : lines_) line.Unplug();
}

// Some processes hear of a new map only after it has been replaced too.
void ClientProcess::WatchMap(const Etcd& etcd) {
  const Duration longest = Scale(world_.plan.etcd_lease, world_.dice.Magnitude(0.05, 4));
  while (!finished()) {
    world_.scheduler.SleepFor(world_.dice.UpTo(world_.calm() ? 4 * world_.plan.pace : longest));
    if (etcd.map().epoch != directory_->map()->epoch)
      directory_->Publish(std::make_shared<cluster::ShardMap>(etcd.map()));
  }
}

// Its cores take the threads' lines in turn.
std::shared_ptr<Client> ClientProcess::NewClient(std::vector<size_t> first_lines) {
  const Options options{.address_cache_bytes = world_.dice.OneOf<size_t>({0, 4096, 4096, 4096})};
  client::Environment environment{
      .directory = directory_
                       ? directory_
                       : std::make_shared<client::Directory>(cluster::ShardMap::Of(world_.list)),
      .dialer_for =
          [this, first_lines = std::move(first_lines), made = std::array<size_t, 3>()](
              const std::string& address, const std::string&) mutable {
            const size_t server = std::stoul(address);
            return lines_[first_lines[made.at(server)++ % first_lines.size()] + server].NewDialer();
          },
      .clock = &host_,
      .spawn =
          [this](std::function<void()> attempt) { world_.scheduler.Spawn(std::move(attempt)); }};
  if (!caches_.empty())
    environment.cache_for = [this](const std::string& address, const std::string&, size_t) {
      return caches_[std::stoul(address)];
    };
  return std::make_shared<Client>(std::make_unique<Client::Impl>(options, std::move(environment)));
}

// Returns whether the thread is to go on with another, since the list has changed.
bool ClientProcess::UseNewClient(size_t first_line, MemcachedClient* memcached,
                                 RedisClient* redis) {
  const Plan& plan = world_.plan;
  const std::vector<std::string> list = world_.list;
  const std::shared_ptr<Client> client = shared_ ? shared_ : NewClient({first_line});
  for (bool open = false; !open && !exiting_; host_.SleepFor(plan.pace))
    open = Client::Impl::Of(*client).Run(std::nullopt, client::Connect).ok();
  Caller caller(world_, ledger_, shared_ ? nullptr : &lines_[first_line], *client, memcached, redis,
                events_ ? &*events_ : nullptr);
  // It goes on with a former list for a while.
  while (!exiting_ && !world_.calm() && (list == world_.list || !world_.dice.Chance(0.03))) {
    caller.CallAtRandom();
    // Bursts make the hot keys that the model gives leases to.
    const Duration longest = world_.dice.Chance(0.5) ? plan.pace / 10 : 4 * plan.pace;
    world_.scheduler.SleepFor(world_.dice.UpTo(longest));
  }
  if (!shared_) world_.tally.Add(Seen::kLocalHit, client->counters().local_hits);
  while (world_.calm() && world_.list_is_changing) world_.scheduler.SleepFor(plan.pace);
  if (!exiting_ && (list != world_.list || !world_.calm())) return true;
  if (!exiting_ && !plan.wild_clocks) caller.ExpectRecovery();
  return false;
}

void ClientProcess::RunCaller(size_t first_line, Line* memcached_line, Line* redis_line) {
  std::optional<MemcachedClient> memcached;
  if (memcached_line != nullptr) memcached.emplace(world_, host_, *memcached_line);
  std::optional<RedisClient> redis;
  if (redis_line != nullptr) redis.emplace(world_, host_, *redis_line);
  while (UseNewClient(first_line, memcached ? &*memcached : nullptr, redis ? &*redis : nullptr))
    continue;
  if (callers_ == 1) shared_.reset();
  if (--callers_ > 0) return;
  if (events_) events_->Stop();
  for (client::LeaseKeeper& keeper : keepers_) keeper.Stop();
}

}  // namespace leasekv::sim
