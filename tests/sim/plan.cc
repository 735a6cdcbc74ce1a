#include "tests/sim/plan.h"

#include <sstream>

namespace leasekv::sim {
namespace {

Duration WholeMilliseconds(Duration duration) {
  return std::chrono::ceil<std::chrono::milliseconds>(duration);
}

double SometimesUpTo(Dice& dice, double most) {
  return dice.Chance(0.5) ? 0 : dice.Magnitude(most / 30, most);
}

void DrawServer(Dice& dice, Plan& plan) {
  server::EngineOptions& engine = plan.engine;
  engine.trust_term = WholeMilliseconds(Scale(plan.pace, dice.Magnitude(10, 120)));
  engine.read_leases.max_term = WholeMilliseconds(Scale(plan.pace, dice.Magnitude(8, 80)));
  if (dice.Chance(0.6)) engine.read_leases.fixed_term = plan.read_term() / dice.OneOf({1, 1, 2});
  if (dice.Chance(0.2)) engine.read_leases.max_leases = dice.Between(1, 4);
  using Policy = server::LeaseOptions::Policy;
  engine.lease.policy = dice.OneOf({Policy::kStaged, Policy::kLease});
  engine.lease.target_share = dice.OneOf<std::optional<double>>({0.2, 0.8, std::nullopt});
  if (dice.Chance(0.4)) engine.lease.fixed_term = Scale(plan.pace, dice.Magnitude(5, 500));
}

void DrawData(Dice& dice, Plan& plan) {
  const auto use = [&](uint64_t memory_bytes, uint64_t keys, uint64_t largest_value) {
    plan.memory_bytes = memory_bytes;
    plan.keys = keys;
    plan.largest_value = largest_value;
  };
  switch (dice.Below(8)) {
    case 0:  // Values of several messages, some too large for the room.
      return use(192 * kKiB, dice.Between(3, 16), 50 * kKiB);
    case 1:
    case 2:  // Evictions and moves.
      return use(16 * kKiB, dice.Between(8, 24), 3 * kKiB);
    case 3:  // The only bucket's overflow block grows, shrinks and moves.
      return use(4 * kKiB, dice.Between(20, 60), 24);
    default:
      return use(32 * kKiB, dice.Between(1, 6), dice.OneOf({16, 100, 1000}));
  }
}

void DrawWorkload(Dice& dice, Plan& plan) {
  plan.processes = dice.Between(2, 4);
  plan.ttl_chance = SometimesUpTo(dice, 0.9);
  const auto weight = [&](Verb verb) -> uint64_t& {
    return plan.verb_weights[static_cast<size_t>(verb)];
  };
  for (uint64_t& any : plan.verb_weights) any = dice.OneOf({0, 4, 8});
  weight(Verb::kGet) = dice.OneOf({40, 200, 800});
  weight(Verb::kSet) = 16;
  weight(Verb::kFlush) = dice.OneOf({0, 0, 1});
  weight(Verb::kUsePair) = 0;
}

void DrawFaults(Dice& dice, Plan& plan) {
  plan.latency = Scale(plan.pace, dice.Magnitude(0.005, 0.5));
  plan.window = dice.OneOf({2, 4, 16});
  plan.late_chance = SometimesUpTo(dice, 0.1);
  plan.tear_chance = SometimesUpTo(dice, 1);
  plan.overtake_chance = dice.OneOf({0.0, 0.5, 1.0});
  plan.client_pause_chance = SometimesUpTo(dice, 0.01);
  plan.server_pause_chance = SometimesUpTo(dice, 0.002);
  plan.step_pause_chance = SometimesUpTo(dice, 0.5);
  plan.wild_clocks = dice.Chance(0.05);
  plan.drift = plan.wild_clocks || dice.Chance(0.7);
  plan.fault_gap = Scale(plan.pace, dice.Magnitude(5, 100));
  for (uint64_t& weight : plan.fault_weights) weight = dice.OneOf({0, 0, 1, 4});
  plan.fault_weights[static_cast<size_t>(Fault::kChangeClock)] = plan.wild_clocks ? 10 : 1;
}

void DrawCluster(Dice& dice, Plan& plan) {
  plan.servers = dice.Between(2, 3);
  plan.etcd_lease = Scale(plan.pace, dice.Magnitude(30, 90));
  plan.calm_at += 250 * plan.pace;
  plan.step_pause_chance = 0;  // A fiber that waited for the lock would stop them all.
  plan.fault_weights[static_cast<size_t>(Fault::kCutOffFromEtcd)] = dice.OneOf({1, 4});
  plan.fault_weights[static_cast<size_t>(Fault::kDrain)] = dice.OneOf({1, 4, 40});
  if (dice.Chance(0.5)) plan.engine.read_leases.fixed_term = plan.read_term();
}

void DrawList(Dice& dice, Plan& plan) {
  plan.listed = true;
  plan.servers = dice.Between(2, 3);
  plan.calm_at += 250 * plan.pace;
  // A cache that restarts keeps its list in a file on its host, which is not simulated.
  plan.fault_weights[static_cast<size_t>(Fault::kCrashServer)] = 0;
  plan.fault_weights[static_cast<size_t>(Fault::kChangeList)] = dice.OneOf({4, 20});
}

void DrawRedis(Dice& dice, Plan& plan) {
  plan.redis_chance = dice.OneOf({0.05, 0.3});
  plan.pairs = dice.Between(0, 2);
  if (plan.pairs == 0) return;
  plan.verb_weights[static_cast<size_t>(Verb::kUsePair)] =
      plan.verb_weights[static_cast<size_t>(Verb::kGet)] * dice.OneOf({1, 4});
}

}  // namespace

Plan Plan::Draw(Dice& dice) {
  Plan plan{.pace = Scale(1ms, dice.Magnitude(0.3, 15))};
  DrawServer(dice, plan);
  DrawData(dice, plan);
  DrawWorkload(dice, plan);
  DrawFaults(dice, plan);
  plan.durable = dice.Chance(0.35);
  plan.disk_latency = Scale(plan.pace, dice.Magnitude(0.02, 2));
  plan.disk_fault_chance = SometimesUpTo(dice, 0.05);
  plan.calm_at = plan.engine.trust_term + 250 * plan.pace;
  plan.servers = 1;
  if (!plan.durable && !plan.wild_clocks && dice.Chance(0.2)) DrawCluster(dice, plan);
  if (!plan.durable && !plan.clustered() && dice.Chance(0.15)) DrawList(dice, plan);
  // A server in a list refuses these ports' keys.
  if (!plan.listed) plan.memcached_chance = dice.OneOf({0.0, 0.0, 0.3});
  if (!plan.listed && dice.Chance(0.3)) DrawRedis(dice, plan);
  if (!plan.durable && dice.Chance(0.3))
    plan.disk_cache_bytes = plan.memory_bytes * dice.OneOf({1, 8});
  if (plan.listed || plan.wild_clocks)
    plan.fault_weights[static_cast<size_t>(Fault::kRestartInOrder)] = 0;
  plan.chain_chance = dice.OneOf({0.0, 0.0, 0.8});
  return plan;
}

std::string Plan::ToString() const {
  std::ostringstream text;
  text << "pace " << FormatDuration(pace) << ", calm at " << FormatDuration(calm_at)
       << ", trust term " << FormatDuration(engine.trust_term) << ", read term up to "
       << FormatDuration(read_term()) << (engine.read_leases.fixed_term ? " (fixed)" : " (model)")
       << ", memory " << FormatSize(memory_bytes) << ", " << keys << " keys, values up to "
       << largest_value << ", latency " << FormatDuration(latency) << ", chances: late "
       << late_chance << ", tear " << tear_chance << ", client pause " << client_pause_chance
       << ", server pause " << server_pause_chance << ", step pause " << step_pause_chance
       << (durable ? ", disk latency " + FormatDuration(disk_latency) : "")
       << (disk_cache_bytes > 0 ? ", disk cache " + FormatSize(disk_cache_bytes) : "")
       << (clustered() ? StrCat(", ", servers, " servers, lease ", FormatDuration(etcd_lease)) : "")
       << (listed ? StrCat(", a list of up to ", servers, " servers") : "")
       << (memcached_chance > 0 ? ", memcached port" : "")
       << (redis_chance > 0 ? StrCat(", Redis port, ", pairs, " pairs") : "")
       << (wild_clocks ? ", wild clocks" : "");
  return text.str();
}

}  // namespace leasekv::sim
