#pragma once

#include "client/cluster/fixed_list.h"
#include "tests/sim/line.h"

namespace leasekv::sim {

// Changes the servers' fixed list while clients go on. Every list has the first server, since lists
// that share none are separate stores.
class ListOperator {
 public:
  ListOperator(World& world, Ledger& ledger, Servers& servers)
      : world_(world), ledger_(ledger), host_(world, "operator") {
    for (ServerLives& server : servers) lines_.emplace_back(world, host_, server, Transport::kTcp);
  }

  // Starts a thread, which runs the command again until it succeeds. Its own links fail too.
  void BeginChange() {
    if (std::exchange(world_.list_is_changing, true))
      return lines_[world_.dice.Below(lines_.size())].Partition(world_.EndOfFault());
    change_.former_lists.push_back(world_.list);
    change_.list = {"0"};
    for (size_t server = 1; server < lines_.size(); ++server) {
      if (world_.dice.Chance(0.5)) change_.list.push_back(StrCat(server));
    }
    world_.scheduler.Spawn([this] {
      while (!TryChange()) host_.SleepFor(world_.plan.pace);
      world_.list = change_.list;
      world_.list_is_changing = false;
    });
  }

 private:
  bool TryChange() {
    const Plan& plan = world_.plan;
    const Time start = world_.now();
    const Result<bool> changed = client::ChangeList(
        change_, {.timeout = 2 * (plan.engine.trust_term + plan.read_term())}, host_,
        [this](const std::string& address) { return lines_[std::stoul(address)].NewDialer(); });
    world_.Trace("the list becomes ", proto::ListText(change_.list), ": ",
                 changed.status().ToString());
    if (changed.ok() && !*changed) return true;
    // A failure may have emptied some of the servers.
    ledger_.Record({.kind = history::Event::Kind::kFlush,
                    .code = changed.ok() ? Code::kOk : Code::kUnknownOutcome,
                    .start = start,
                    .end = world_.now()});
    if (changed.ok()) world_.tally.Add(Seen::kListChange);
    return changed.ok();
  }

  World& world_;
  Ledger& ledger_;
  Host host_;
  std::deque<Line> lines_;
  client::ListChange change_{.trust_term = world_.plan.engine.trust_term};
};

}  // namespace leasekv::sim
