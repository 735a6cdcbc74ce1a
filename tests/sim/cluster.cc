#include "tests/sim/cluster.h"

namespace leasekv::sim {

void Cluster::Run() {
  const Plan& plan = world_.plan;
  Scheduler& scheduler = world_.scheduler;
  for (size_t number = 0; number < plan.servers; ++number) StartServer(number);
  if (plan.listed) operator_.emplace(world_, ledger_, servers_);
  if (plan.listed && world_.dice.Chance(0.5)) world_.list = {"0", "1"};
  while (living_.size() < plan.processes) living_.push_back(StartClient());

  scheduler.SleepFor(world_.dice.UpTo(plan.engine.trust_term));
  while (!world_.calm()) {
    Inflict(static_cast<Fault>(world_.dice.Weighted(plan.fault_weights)));
    scheduler.SleepUntil(
        std::min(world_.now() + world_.dice.UpTo(2 * plan.fault_gap), plan.calm_at));
  }
  world_.Trace("the faults are over");
  while (world_.list_is_changing) scheduler.SleepFor(10 * plan.pace);
  for (const ClientProcess& client : clients_) {
    while (!client.finished()) scheduler.SleepFor(10 * plan.pace);
  }
  for (ServerLives& lives : servers_) lives.back().Stop();
  for (std::list<Member>& lives : members_) {
    if (!lives.empty()) lives.back().Stop();
  }
}

void Cluster::Inflict(Fault fault) {
  Dice& dice = world_.dice;
  ClientProcess*& client = living_[dice.Below(living_.size())];
  const size_t line_number = dice.Below(client->lines().size());
  Line& line = client->lines()[line_number];
  const size_t number = dice.Below(servers_.size());
  Host& server = servers_[number].back().host();
  const Time until = world_.EndOfFault();
  const auto note = [&](Seen what) {
    world_.tally.Add(what);
    world_.Trace(client->host().name(), ": one of the ", kSeenNames[static_cast<size_t>(what)],
                 " (line ", line_number, ", until ", until.count(), ")");
  };
  switch (fault) {
    case Fault::kStall:
      line.Stall(dice.OneOf({kClientSide, kServerSide}), until);
      return note(Seen::kStall);
    case Fault::kBreak:
      line.Break();
      return note(Seen::kBrokenLink);
    case Fault::kPartition:
      for (Line& each : client->lines()) each.Partition(until);
      return note(Seen::kPartition);
    case Fault::kCutControlLink:
      if (client->control_line() == nullptr) return;
      client->control_line()->Partition(until);
      if (dice.Chance(0.3)) client->control_line()->Break();
      return note(Seen::kCutControlLink);
    case Fault::kSuspendClient:
      return client->host().SuspendUntil(until);
    case Fault::kSuspendServer:
      return server.SuspendUntil(until);
    case Fault::kCrashClient:
      note(Seen::kClientCrash);
      return std::exchange(client, StartClient())->Crash();
    case Fault::kExitClient:
      note(Seen::kClientExit);
      return std::exchange(client, StartClient())->Exit();
    case Fault::kCrashServer:
      return RestartServer(number);
    case Fault::kRestartInOrder:
      return RestartInOrder(number);
    case Fault::kCutOffFromEtcd:
    case Fault::kCutOffFromMembers:
    case Fault::kStopEtcd:
    case Fault::kDrain:
    case Fault::kEndLeasesEarly:
    case Fault::kStopMember:
      return InflictOnMember(fault, number, until);
    case Fault::kChangeList:
      if (operator_) operator_->BeginChange();
      return;
    case Fault::kChangeClock:
    case Fault::kCount:
      return ChangeClock(dice.Chance(0.3) ? server : client->host());
  }
}

void Cluster::InflictOnMember(Fault fault, size_t number, Time until) {
  if (!world_.plan.clustered()) return;
  world_.Trace("server ", number, ": cluster fault ", static_cast<int>(fault), " until ",
               until.count());
  if (fault == Fault::kCutOffFromEtcd) members_[number].back().CutOffFromEtcd(until);
  if (fault == Fault::kCutOffFromMembers) members_[number].back().CutOffFromMembers(until);
  if (fault == Fault::kStopEtcd) etcd_.GoDown(until);
  if (fault == Fault::kDrain) etcd_.DrainOne();
  if (fault == Fault::kEndLeasesEarly) etcd_.EndLeasesEarly();
  if (fault == Fault::kStopMember) world_.scheduler.Spawn([this, number] { StopMember(number); });
}

// Other faults go on meanwhile, and one of them may be its crash.
void Cluster::StopMember(size_t number) {
  ServerProcess& server = servers_[number].back();
  Member& member = members_[number].back();
  if (!server.has_answered() || !member.Depart() || !server.running()) return;
  server.Crash();
  member.Stop();
  StartServer(number);
}

void Cluster::StartServer(size_t number) {
  servers_[number].emplace_back(world_, ledger_, platter_, StrCat("server ", number));
  if (world_.plan.clustered()) members_[number].emplace_back(world_, etcd_, servers_, number);
}

void Cluster::RestartServer(size_t number) {
  ServerProcess& server = servers_[number].back();
  // A server that never gets through its silence tests little.
  if (!server.has_answered() && world_.dice.Chance(0.8)) return;
  if (world_.plan.durable && world_.dice.Chance(0.7)) AwaitUnsyncedWrite();
  server.Crash();
  if (world_.plan.clustered()) members_[number].back().Stop();
  if (world_.dice.Chance(0.5)) world_.scheduler.SleepUntil(world_.EndOfFault());
  StartServer(number);
  world_.tally.Add(Seen::kServerRestart);
  world_.Trace("server ", number, ": starts");
}

// A cache keeps its records, and a member its shards. Nothing tells the ledger of a loss.
void Cluster::RestartInOrder(size_t number) {
  ServerProcess& server = servers_[number].back();
  Member* const member = world_.plan.clustered() ? &members_[number].back() : nullptr;
  if ((!server.has_answered() && world_.dice.Chance(0.8)) ||
      (member != nullptr && !member->Pause()))
    return;
  server.StopInOrder();
  if (member != nullptr) member->Stop();
  if (world_.dice.Chance(0.3)) world_.scheduler.SleepUntil(world_.EndOfFault());
  world_.Trace("server ", number, ": starts again");
  if (world_.plan.durable || (member != nullptr && !member->can_be_resumed()))
    return StartServer(number);
  servers_[number].emplace_back(world_, ledger_, platter_, StrCat("server ", number), &server);
  if (member != nullptr) members_[number].emplace_back(world_, etcd_, servers_, number, member);
}

// A crash at a random time would hardly ever fall between a write and its sync.
void Cluster::AwaitUnsyncedWrite() {
  const Plan& plan = world_.plan;
  const Time limit = std::min(world_.now() + plan.engine.trust_term + 20 * plan.pace, plan.calm_at);
  while (platter_.unsynced.empty() && world_.now() < limit)
    world_.scheduler.SleepUntil(std::min(world_.now() + plan.disk_latency / 2, limit));
}

void Cluster::ChangeClock(Host& host) {
  host.ChangeRate();
  if (world_.plan.wild_clocks && world_.dice.Chance(0.5)) host.StepClock();
}

ClientProcess* Cluster::StartClient() {
  return &clients_.emplace_back(world_, ledger_, servers_, etcd_,
                                StrCat("client ", clients_.size()));
}

}  // namespace leasekv::sim
