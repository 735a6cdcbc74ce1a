#include "client/cli/cluster.h"

#include <iomanip>
#include <map>
#include <nlohmann/json.hpp>
#include <ranges>

#include "common/cluster/etcd_registry.h"
#include "common/cluster/map_text.h"
#include "common/transport/resolver.h"
#include "proto/limits.h"

namespace leasekv::cli {
namespace {

using cluster::Member;
using cluster::ShardMap;
using Json = nlohmann::ordered_json;

Result<std::unique_ptr<cluster::EtcdRegistry>> OpenRegistry(const std::string& address,
                                                            Duration timeout) {
  if (!cluster::HasScheme(address)) {
    return Error(Code::kInvalidArgument,
                 "this command is about a cluster; give --server=etcd://HOST:PORT/NAME");
  }
  LEASEKV_ASSIGN_OR_RETURN(const cluster::ClusterAddress parsed,
                           cluster::ParseClusterAddress(address));
  auto registry = std::make_unique<cluster::EtcdRegistry>(parsed, proto::kProtocolVersion,
                                                          timeout / parsed.etcd.urls.size());
  LEASEKV_RETURN_IF_ERROR(registry->CheckOneEtcd());
  return registry;
}

size_t ShardsOf(const ShardMap& map, uint16_t member) {
  return std::ranges::count_if(map.places, [member](const ShardMap::Place& place) {
    return place.owner == member || place.target == member;
  });
}

// A dead member stays in etcd until a live one removes it, and there may be no live one. So each
// member is checked here.
Result<std::vector<Member>> ReadLiveMembers(cluster::EtcdRegistry& registry) {
  LEASEKV_ASSIGN_OR_RETURN(std::vector<Member> members, registry.ReadMembers());
  std::vector<Member> living;
  for (Member& member : members) {
    LEASEKV_ASSIGN_OR_RETURN(const bool dead, registry.SeemsDead(member.id));
    if (!dead) living.push_back(std::move(member));
  }
  return living;
}

Status CheckNothingLost(const Member& drained) {
  if (drained.lost_records == 0) return {};
  return Error(Code::kUnavailable, "the server is drained and can be stopped, but up to ",
               drained.lost_records, " records were lost; its log says why");
}

Json Describe(const ShardMap& map, const std::vector<Member>& living) {
  Json status = {{"cluster", Escape(map.cluster)},
                 {"epoch", map.epoch},
                 {"members", Json::array()},
                 {"moves", Json::array()}};
  std::vector<size_t> owned(map.members.size());
  std::map<std::pair<uint16_t, uint16_t>, size_t> moves;
  for (const auto& [owner, target, move] : map.places) {
    if (owner != ShardMap::kNobody) ++owned[owner];
    if (target != ShardMap::kNobody) ++moves[{owner, target}];
  }
  for (size_t i = 0; i < map.members.size(); ++i) {
    const Member& member = map.members[i];
    const bool lives = std::ranges::count(living, member.id, &Member::id) > 0;
    const char* draining = owned[i] == 0 ? "drained" : "draining";
    status["members"].push_back({{"address", member.address},
                                 {"id", cluster::FormatId(member.id)},
                                 {"state", !lives            ? "dead"
                                           : member.draining ? draining
                                                             : "serving"},
                                 {"memory_bytes", member.weight},
                                 {"shards", owned[i]},
                                 {"lost_records", member.lost_records},
                                 {"share", static_cast<double>(owned[i]) / cluster::kShards}});
  }
  for (const auto& [ends, shards] : moves) {
    status["moves"].push_back({{"from", map.members[ends.first].address},
                               {"to", map.members[ends.second].address},
                               {"shards", shards}});
  }
  return status;
}

// The newest member at the address, which the user may have given by name.
Result<Member> FindMember(const ShardMap& map, const std::string& server, Duration timeout) {
  LEASEKV_ASSIGN_OR_RETURN(const HostPort name, ParseHostPort(server, proto::kDefaultPort));
  Deadline deadline(SystemClock(), timeout);
  LEASEKV_ASSIGN_OR_RETURN(const std::vector<Endpoint> endpoints, ResolveWithin(name, deadline));
  for (const cluster::Member& member : std::views::reverse(map.members)) {
    if (std::ranges::count(endpoints, member.address, &Endpoint::ToString) > 0) return member;
  }
  return Error(Code::kInvalidArgument, "no member is at ", Quote(server),
               "; 'cluster status' lists them");
}

}  // namespace

Status ShowCluster(const std::string& address, Duration timeout, bool json, std::ostream& out) {
  LEASEKV_ASSIGN_OR_RETURN(const auto registry, OpenRegistry(address, timeout));
  LEASEKV_ASSIGN_OR_RETURN(const ShardMap map, registry->ReadExistingMap());
  LEASEKV_ASSIGN_OR_RETURN(const std::vector<Member> living, ReadLiveMembers(*registry));
  Json status = Describe(map, living);
  const std::string alarm = registry->Alarm();
  if (!alarm.empty()) status["etcd_alarm"] = alarm;
  if (json) {
    out << status.dump(2) << "\n";
    return {};
  }
  out << std::left << std::setw(26) << "member" << std::setw(10) << "state" << std::setw(10)
      << "memory" << std::setw(8) << "shards"
      << "share\n";
  for (const Json& member : status["members"]) {
    out << std::setw(26) << Escape(member["address"].get<std::string>()) + " " << std::setw(10)
        << member["state"].get<std::string>() << std::setw(10) << FormatSize(member["memory_bytes"])
        << std::setw(8) << member["shards"].get<size_t>() << std::fixed << std::setprecision(1)
        << 100 * member["share"].get<double>() << "%\n";
  }
  for (const Json& move : status["moves"]) {
    out << "moving " << move["shards"].get<size_t>() << " shards from "
        << Escape(move["from"].get<std::string>()) << " to "
        << Escape(move["to"].get<std::string>()) << "\n";
  }
  if (!alarm.empty()) out << alarm << "\n";
  return {};
}

Status Drain(const std::string& address, const std::string& server, Duration timeout,
             Duration stall_timeout) {
  LEASEKV_ASSIGN_OR_RETURN(const auto registry, OpenRegistry(address, timeout));
  LEASEKV_ASSIGN_OR_RETURN(ShardMap map, registry->ReadExistingMap());
  LEASEKV_ASSIGN_OR_RETURN(const Member member, FindMember(map, server, timeout));
  LEASEKV_ASSIGN_OR_RETURN(const std::vector<Member> living, ReadLiveMembers(*registry));
  if (std::all_of(living.begin(), living.end(), [&](const Member& other) {
        return other.draining || other.address == member.address;
      })) {
    return Error(Code::kInvalidArgument, "no other member could take its shards; start one first");
  }
  LEASEKV_RETURN_IF_ERROR(registry->Drain(member.id, /*stopping=*/false));

  Instant last_change = SystemClock().Now();
  for (int64_t epoch = 0;; epoch = map.epoch) {
    // A failed read is ignored, since etcd may only be electing a leader.
    if (Result<ShardMap> latest = registry->ReadExistingMap(); latest.ok())
      map = std::move(*latest);
    const uint16_t number = map.NumberOf(member.id);
    if (number == ShardMap::kNobody)
      return Error(Code::kUnavailable,
                   "the server dropped out before it had handed over every shard, so their "
                   "records were lost");
    const size_t left = ShardsOf(map, number);
    if (left == 0 && map.members[number].draining) return CheckNothingLost(map.members[number]);
    if (map.epoch != epoch) last_change = SystemClock().Now();
    if (SystemClock().Now() - last_change > stall_timeout) {
      return Error(Code::kDeadlineExceeded, left, " shards are left, and none has moved for ",
                   FormatDuration(stall_timeout),
                   "; the drain goes on, so read the server's log and 'cluster status'");
    }
    SystemClock().SleepFor(100ms);
  }
}

}  // namespace leasekv::cli
