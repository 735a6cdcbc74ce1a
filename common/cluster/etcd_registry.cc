#include "common/cluster/etcd_registry.h"

#include <array>

#include "common/cluster/map_text.h"

namespace leasekv::cluster {
namespace {

constexpr std::string_view kRoot = "/leasekv/";

int64_t RevisionOf(const std::vector<Etcd::Entry>& found) {
  return found.empty() ? 0 : found[0].revision;
}

}  // namespace

std::string EtcdRegistry::Key(std::string_view rest) const {
  return StrCat(kRoot, name_, "/", rest);
}
std::string EtcdRegistry::MemberKey(uint64_t id) const { return Key("members/" + FormatId(id)); }

Result<uint64_t> EtcdRegistry::Join(Member member, Duration ttl) {
  // A server of another version must not become the one that plans.
  LEASEKV_RETURN_IF_ERROR(ReadMap().status());
  LEASEKV_ASSIGN_OR_RETURN(const Etcd::Lease lease,
                           etcd_.Grant(std::chrono::ceil<std::chrono::seconds>(ttl)));
  member.id = lease.id;
  LEASEKV_RETURN_IF_ERROR(
      etcd_.PutIfAt(0, MemberKey(lease.id), EncodeMember(member), lease.id).status());
  return lease.id;
}

// A deposed leader may still renew a lease, so a read by the majority confirms that it lives.
Result<Registry::Standing> EtcdRegistry::Renew(uint64_t id) {
  LEASEKV_ASSIGN_OR_RETURN(const Etcd::Lease lease, etcd_.KeepAlive(id));
  const std::array<Etcd::Query, 3> queries = {
      {{.key = MemberKey(id), .keys_only = true},
       {.key = Key("members/"), .is_prefix = true, .limit = 1, .keys_only = true},
       {.key = Key("map"), .keys_only = true}}};
  LEASEKV_ASSIGN_OR_RETURN(const Etcd::Snapshot snapshot, etcd_.Read(queries));
  const auto& found = snapshot.found;
  if (found[0].empty() || found[1].empty()) return Standing{};
  if (lease.ttl == 0ns) return Error(Code::kUnavailable, "its lease in etcd has expired");
  return Standing{lease.ttl, found[1][0].key == MemberKey(id), RevisionOf(found[2])};
}

Result<std::vector<Member>> EtcdRegistry::ReadMembers() {
  const Etcd::Query query{.key = Key("members/"), .is_prefix = true};
  LEASEKV_ASSIGN_OR_RETURN(const Etcd::Snapshot snapshot, etcd_.Read({&query, 1}));
  std::vector<Member> members;
  for (const Etcd::Entry& entry : snapshot.found[0]) {
    LEASEKV_ASSIGN_OR_RETURN(members.emplace_back(), DecodeMember(entry.key, entry.value));
  }
  return members;
}

Result<ShardMap> EtcdRegistry::ReadMap() {
  const Etcd::Query query{Key("map")};
  LEASEKV_ASSIGN_OR_RETURN(const Etcd::Snapshot snapshot, etcd_.Read({&query, 1}));
  if (snapshot.found[0].empty()) return ShardMap();
  const auto& [key, value, revision] = snapshot.found[0][0];
  return DecodeMap(key, value, revision, protocol_);
}

Result<bool> EtcdRegistry::ReplaceMap(const ShardMap& next) {
  return etcd_.PutIfAt(next.epoch, Key("map"), EncodeMap(next, protocol_));
}

Result<ShardMap> EtcdRegistry::ReadExistingMap() {
  Result<ShardMap> map = ReadMap();
  if (!map.ok() || map->epoch != 0) return map;
  // The user may be allowed only the one name.
  const Etcd::Query query{
      .key = std::string(kRoot), .is_prefix = true, .limit = 4096, .keys_only = true};
  const Result<Etcd::Snapshot> all = etcd_.Read({&query, 1});
  std::string others;
  for (const Etcd::Entry& entry : all.ok() ? all->found[0] : std::vector<Etcd::Entry>()) {
    if (!entry.key.ends_with("/map") || entry.key.size() <= kRoot.size() + 4) continue;
    others += StrCat(others.empty() ? " (it has " : ", ",
                     Quote(entry.key.substr(kRoot.size(), entry.key.size() - kRoot.size() - 4)));
  }
  return Error(Code::kUnavailable, "etcd has no cluster named ", Quote(name_), others,
               others.empty() ? "" : ")",
               "; check the name, or start a server with --cluster=", name_);
}

Status EtcdRegistry::Drain(uint64_t id) {
  const Etcd::Query query{MemberKey(id)};
  LEASEKV_ASSIGN_OR_RETURN(const Etcd::Snapshot snapshot, etcd_.Read({&query, 1}));
  if (snapshot.found[0].empty())
    return Error(Code::kUnavailable, "the server has left the cluster");
  const auto& [key, value, revision] = snapshot.found[0][0];
  LEASEKV_ASSIGN_OR_RETURN(Member member, DecodeMember(key, value));
  member.draining = true;
  // Nothing but another drain changes the key.
  return etcd_.PutIfAt(revision, key, EncodeMember(member), id).status();
}

Status EtcdRegistry::Follow(int64_t epoch, const std::function<void(ShardMap)>& on_map,
                            const std::function<bool()>& go_on) {
  const Etcd::Query query{.key = Key("map"), .keys_only = true};
  LEASEKV_ASSIGN_OR_RETURN(const Etcd::Snapshot snapshot, etcd_.Read({&query, 1}));
  if (RevisionOf(snapshot.found[0]) != epoch) {
    LEASEKV_ASSIGN_OR_RETURN(ShardMap map, ReadExistingMap());
    epoch = map.epoch;
    on_map(std::move(map));
  }
  const auto on_put = [&](const Etcd::Entry& entry) {
    Result<ShardMap> map = DecodeMap(entry.key, entry.value, entry.revision, protocol_);
    if (map.ok()) on_map(std::move(*map));
  };
  etcd_.Watch(query.key, std::max(snapshot.revision, epoch), on_put, go_on);
  return {};
}

}  // namespace leasekv::cluster
