#include "tests/sim/client_process.h"

#include <cstdlib>

#include "client/client_impl.h"
#include "tests/sim/caller.h"

namespace leasekv::sim {

ClientProcess::ClientProcess(World& world, Ledger& ledger, ServerLives& servers, std::string name)
    : world_(world),
      ledger_(ledger),
      host_(world, std::move(name)),
      callers_(world.dice.OneOf({1, 1, 2, 3})) {
  Dice& dice = world.dice;
  const Transport transport =
      dice.OneOf({Transport::kShm, Transport::kRdma, Transport::kRdma, Transport::kTcp});
  for (uint64_t i = 0; i < callers_; ++i) {
    Line& line = lines_.emplace_back(world, host_, servers, transport);
    world.scheduler.Spawn([this, &line] { RunCaller(line); });
  }
  if (dice.Chance(0.7)) {
    auto cache =
        client::ValueCache::Create({.bytes = 64 * kKiB, .on_demand = dice.Chance(0.5)}, host_);
    if (!cache.ok()) std::abort();
    cache_ = std::move(*cache);
    Line& line = lines_.emplace_back(world, host_, servers, transport);
    client::LeaseKeeper& keeper = keeper_.emplace(*cache_, line.NewDialer(), host_);
    world.scheduler.Spawn([&keeper] { keeper.Run(); });
  }
  host_.AllowPauses(world.plan.client_pause_chance);
  world.Trace(host_.name(), ": starts ", callers_, " threads on ", TransportName(transport),
              cache_ ? " with a cache" : "");
}

void ClientProcess::Crash() {
  Exit();
  for (Line& line : lines_) line.Unplug();
}

void ClientProcess::RunCaller(Line& line) {
  const Plan& plan = world_.plan;
  const Options options{.address_cache_bytes = world_.dice.OneOf<size_t>({0, 4096, 4096, 4096})};
  auto impl = std::make_unique<Client::Impl>(options, line.NewDialer(), host_, cache_.get());
  for (bool open = false; !open && !exiting_; host_.SleepFor(plan.pace)) {
    Deadline deadline = impl->DeadlineFor(std::nullopt);
    open = impl->Connect(deadline).ok();
  }
  {
    Client client(std::move(impl));
    Caller caller(world_, ledger_, line, client);
    while (!exiting_ && !world_.calm()) {
      caller.CallAtRandom();
      // Bursts make the hot keys that the model gives leases to.
      const Duration longest = world_.dice.Chance(0.5) ? plan.pace / 10 : 4 * plan.pace;
      world_.scheduler.SleepFor(world_.dice.UpTo(longest));
    }
    if (!exiting_ && !plan.wild_clocks) caller.ExpectRecovery();
    world_.tally.Add(Seen::kLocalHit, client.counters().local_hits);
  }
  if (--callers_ == 0 && keeper_) keeper_->Stop();
}

}  // namespace leasekv::sim
