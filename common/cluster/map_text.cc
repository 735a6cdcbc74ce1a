#include "common/cluster/map_text.h"

#include <cinttypes>
#include <map>
#include <nlohmann/json.hpp>
#include <set>

namespace leasekv::cluster {
namespace {

using Json = nlohmann::json;

constexpr int kFormat = 2;

// Every client is sent the map at each change, so what most members lack is left out.
Json ToJson(const Member& member) {
  Json json = {{"id", FormatId(member.id)},
               {"address", member.address},
               {"weight", member.weight},
               {"term_ms", std::chrono::ceil<std::chrono::milliseconds>(member.term).count()}};
  if (member.draining) json["draining"] = true;
  if (member.stopping) json["stopping"] = true;
  if (member.lost_records > 0) json["lost_records"] = member.lost_records;
  return json;
}

Member MemberOf(const Json& json) {
  return {std::stoull(json.at("id").get<std::string>(), nullptr, 16),
          json.at("address"),
          std::max(json.at("weight").get<uint64_t>(), uint64_t{1}),
          json.value("draining", false),
          json.value("stopping", false),
          std::chrono::milliseconds(json.at("term_ms").get<uint32_t>()),
          json.value("lost_records", uint64_t{0})};
}

// Shards are kept as runs: [[first, last], ...]. They must be added in order.
void AddToRuns(size_t shard, Json& runs) {
  if (runs.empty() || runs.back()[1] != shard - 1) runs.push_back({shard, shard});
  runs.back()[1] = shard;
}

template <typename Visit>
void VisitRuns(const Json& runs, ShardMap& map, Visit visit) {
  for (const Json& run : runs) {
    for (size_t shard = run.at(0); shard <= run.at(1).get<size_t>(); ++shard) {
      if (!visit(map.places.at(shard))) throw std::invalid_argument("the shard cannot be there");
    }
  }
}

void TakePlaces(const Json& json, ShardMap& map) {
  std::set<uint64_t> ids;
  for (const Json& member : json.at("members")) {
    if (map.members.size() == ShardMap::kNobody) throw std::length_error("too many members");
    VisitRuns(member.at("shards"), map, [&](ShardMap::Place& place) {
      return std::exchange(place.owner, map.members.size()) == ShardMap::kNobody;
    });
    map.members.push_back(MemberOf(member));
    if (!ids.insert(map.members.back().id).second)
      throw std::invalid_argument("a member is there twice");
  }
  for (const Json& move : json.at("moves")) {
    const size_t target = move.at("to");
    VisitRuns(move.at("shards"), map, [&](ShardMap::Place& place) {
      place.move = move.at("since");
      return target < map.members.size() && place.owner != ShardMap::kNobody &&
             place.owner != target && std::exchange(place.target, target) == ShardMap::kNobody;
    });
  }
}

Status Malformed(std::string_view key) {
  return Error(
      Code::kProtocolError, "etcd's key ", Quote(key),
      " is not what leasekv writes; use another cluster name, or stop the servers and delete it");
}

}  // namespace

std::string FormatId(uint64_t id) {
  std::array<char, 17> text{};
  std::snprintf(text.data(), text.size(), "%016" PRIx64, id);
  return text.data();
}

std::string EncodeMember(const Member& member) { return ToJson(member).dump(); }

Result<Member> DecodeMember(std::string_view key, std::string_view text) try {
  return MemberOf(Json::parse(text));
} catch (const std::exception&) {
  return Malformed(key);
}

std::string EncodeMap(const ShardMap& map, int protocol) {
  Json json = {{"format", kFormat},
               {"protocol", protocol},
               {"members", Json::array()},
               {"moves", Json::array()}};
  for (const Member& member : map.members)
    json["members"].emplace_back(ToJson(member))["shards"] = Json::array();
  std::map<std::pair<uint16_t, int64_t>, Json> moves;
  for (size_t shard = 0; shard < kShards; ++shard) {
    const auto& [owner, target, move] = map.places[shard];
    if (owner != ShardMap::kNobody) AddToRuns(shard, json["members"][owner]["shards"]);
    if (target != ShardMap::kNobody) AddToRuns(shard, moves[{target, move}]);
  }
  for (const auto& [move, runs] : moves)
    json["moves"].push_back({{"to", move.first}, {"since", move.second}, {"shards", runs}});
  return json.dump();
}

Result<ShardMap> DecodeMap(std::string_view key, std::string_view text, int64_t epoch,
                           int protocol) try {
  const Json json = Json::parse(text);
  for (const auto& [name, ours] : {std::pair("format", kFormat), std::pair("protocol", protocol)}) {
    const int theirs = json.at(name);
    if (theirs == ours) continue;
    return Error(Code::kProtocolError, "the cluster at ", Quote(key), " has ", name, " version ",
                 theirs, ", and this release has version ", ours,
                 theirs > ours ? "; upgrade this end"
                               : "; stop its members, delete its keys with etcdctl del --prefix, "
                                 "and start this release");
  }
  ShardMap map{.epoch = epoch};
  TakePlaces(json, map);
  return map;
} catch (const std::exception&) {
  return Malformed(key);
}

}  // namespace leasekv::cluster
