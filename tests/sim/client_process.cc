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
  for (uint64_t i = 0; i < callers_; ++i) {
    Line* memcached = world.plan.memcached_chance > 0
                          ? &lines_.emplace_back(world, host_, servers[0], Transport::kTcp)
                          : nullptr;
    world.scheduler.Spawn(
        [this, first_line = lines_.size(), memcached] { RunCaller(first_line, memcached); });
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
    if (etcd.map().epoch != directory_->map()->epoch) directory_->Publish(etcd.map());
  }
}

std::unique_ptr<Client::Impl> ClientProcess::NewClient(size_t first_line) {
  const Options options{.address_cache_bytes = world_.dice.OneOf<size_t>({0, 4096, 4096, 4096})};
  std::shared_ptr<client::Directory> directory =
      world_.list.size() > 1
          ? std::make_shared<client::Directory>(cluster::ShardMap::Of(world_.list))
          : directory_;
  if (!directory)
    return std::make_unique<Client::Impl>(options, lines_[first_line].NewDialer(), host_,
                                          caches_.empty() ? nullptr : caches_[0].get());
  client::Router::Means means{[directory](Deadline&) { return directory; },
                              [this, first_line](const std::string& address, const std::string&) {
                                return lines_[first_line + std::stoul(address)].NewDialer();
                              },
                              [this](const std::string& address, const std::string&, size_t) {
                                return caches_.empty() ? nullptr : caches_[std::stoul(address)];
                              }};
  return std::make_unique<Client::Impl>(options, std::move(means), host_);
}

// Returns whether the thread is to go on with another, since the list has changed.
bool ClientProcess::UseNewClient(size_t first_line, MemcachedClient* memcached) {
  const Plan& plan = world_.plan;
  const std::vector<std::string> list = world_.list;
  std::unique_ptr<Client::Impl> impl = NewClient(first_line);
  for (bool open = false; !open && !exiting_; host_.SleepFor(plan.pace)) {
    Deadline deadline = impl->DeadlineFor(std::nullopt);
    open = impl->Connect(deadline).ok();
  }
  Client client(std::move(impl));
  Caller caller(world_, ledger_, lines_[first_line], client, memcached);
  // It goes on with a former list for a while.
  while (!exiting_ && !world_.calm() && (list == world_.list || !world_.dice.Chance(0.03))) {
    caller.CallAtRandom();
    // Bursts make the hot keys that the model gives leases to.
    const Duration longest = world_.dice.Chance(0.5) ? plan.pace / 10 : 4 * plan.pace;
    world_.scheduler.SleepFor(world_.dice.UpTo(longest));
  }
  world_.tally.Add(Seen::kLocalHit, client.counters().local_hits);
  while (world_.calm() && world_.list_is_changing) world_.scheduler.SleepFor(plan.pace);
  if (!exiting_ && (list != world_.list || !world_.calm())) return true;
  if (!exiting_ && !plan.wild_clocks) caller.ExpectRecovery();
  return false;
}

void ClientProcess::RunCaller(size_t first_line, Line* memcached_line) {
  std::optional<MemcachedClient> memcached;
  if (memcached_line != nullptr) memcached.emplace(world_, host_, *memcached_line);
  while (UseNewClient(first_line, memcached ? &*memcached : nullptr)) continue;
  if (--callers_ > 0) return;
  for (client::LeaseKeeper& keeper : keepers_) keeper.Stop();
}

}  // namespace leasekv::sim
