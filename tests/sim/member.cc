#include "tests/sim/member.h"

#include "server/cluster/departure.h"

namespace leasekv::sim {

// A server's address is its number.
Member::Member(World& world, Etcd& etcd, Servers& servers, size_t number, const Member* former)
    : world_(world),
      server_(servers[number].back()),
      ownership_(server_.engine().JoinCluster()),
      membership_link_(etcd, server_.host()),
      manager_link_(etcd, server_.host()),
      membership_(membership_link_, {.address = StrCat(number), .weight = world.dice.Between(1, 3)},
                  server_.engine(), ownership_, {world.plan.etcd_lease}, server_.host(),
                  std::bind_front(&Member::Log, this)),
      members_({.timeout = server::Forwarder::kTimeout}, ForwardingEnvironment()),
      manager_(
          membership_, manager_link_, server_.engine(), ownership_,
          [this](const std::string& address) { return lines_[std::stoul(address)].NewDialer(); },
          {world.plan.etcd_lease}, server_.host(), std::bind_front(&Member::Log, this)) {
  membership_link_.has_authority = [this](uint64_t id) {
    return membership_.view().id == id && ownership_.AuthorityLeft(server_.Reading()) > 0ns;
  };
  for (size_t i = 0; i < 2 * servers.size(); ++i)
    lines_.emplace_back(world, server_.host(), servers[i % servers.size()], Transport::kTcp);
  server_.ForwardThrough(members_);
  if (former != nullptr) {
    world.tally.Add(Seen::kMemberResumed);
    membership_link_.Resume(former->last_view_.id);
    manager_link_.lost_records = former->manager_link_.lost_records;
    membership_.Resume(former->last_view_.id);
    manager_.Resume(former->manager_.duties());
  }
  if (number > 0 && world.dice.Chance(0.5))
    CutOffFromEtcd(
        std::min(world.now() + world.dice.UpTo(world.plan.calm_at / 2), world.plan.calm_at));
  world.scheduler.Spawn([this] { membership_.Run(); });
  world.scheduler.Spawn([this] {
    manager_.Run();
    manager_has_ended_ = true;
  });
}

void Member::CutOffFromEtcd(Time until) {
  for (Etcd::Link* link : {&membership_link_, &manager_link_})
    link->cut_until = std::max(link->cut_until, until);
}

void Member::CutOffFromMembers(Time until) {
  for (Line& line : lines_) line.Partition(until);
}

bool Member::Depart() {
  if (std::exchange(departing_, true)) return false;
  const Deadline::Cancelled interrupted = [this] { return !server_.running() || world_.calm(); };
  const Status outcome = server::Departure(membership_, manager_, server_.engine(), ownership_,
                                           {world_.plan.etcd_lease}, server_.host(), interrupted)
                             .Run();
  world_.Trace(server_.host().name(), ": has departed: ", outcome.ToString());
  if (outcome.ok()) world_.tally.Add(Seen::kGracefulStop);
  return true;
}

bool Member::Pause() {
  if (std::exchange(departing_, true)) return false;
  manager_.Pause();
  while (!manager_has_ended_) world_.scheduler.SleepFor(world_.plan.pace);
  return true;
}

void Member::Stop() {
  last_view_ = membership_.view();
  CutOffFromEtcd(kNever);
  for (Line& line : lines_) line.Unplug();
  membership_.Stop();
  manager_.Stop();
}

client::Environment Member::ForwardingEnvironment() {
  client::Environment environment =
      membership_.ClientEnvironment([this](const std::string& address, const std::string&) {
        return lines_[lines_.size() / 2 + std::stoul(address)].NewDialer();
      });
  environment.spawn = [this](std::function<void()> attempt) {
    world_.scheduler.Spawn(std::move(attempt));
  };
  return environment;
}

void Member::Log(const std::string& news) {
  world_.Trace(server_.host().name(), ": ", news);
  if (news.find("without all their records") != std::string::npos)
    manager_link_.lost_records = true;
  // Only a map that has been tampered with does this to a member that is still in it.
  if (news.find("taken from it") != std::string::npos &&
      membership_.view().map->NumberOf(membership_.view().id) != cluster::ShardMap::kNobody) {
    world_.Fail(kInconsistent, news);
  }
}

}  // namespace leasekv::sim
