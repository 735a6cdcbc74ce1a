#include "common/cluster/etcd_registry.h"

#include <algorithm>
#include <charconv>

#include "common/cluster/map_text.h"
#include "common/secret.h"

namespace leasekv::cluster {
namespace {

constexpr std::string_view kRoot = "/leasekv/";

int64_t RevisionOf(const std::vector<Etcd::Entry>& found) {
  return found.empty() ? 0 : found[0].revision;
}

std::string ValueOf(const std::vector<Etcd::Entry>& found) {
  return found.empty() ? "" : found[0].value;
}

// A member's id also names its lease, so it is positive as a signed number. It starts with a hash
// of the cluster's name, by which the lease can be found when the keys are lost.
constexpr int kRandomIdBits = 40;

uint64_t IdPrefix(std::string_view name) { return Hash(name, /*seed=*/0) >> (kRandomIdBits + 1); }

Result<uint64_t> NewMemberId(std::string_view name) {
  LEASEKV_ASSIGN_OR_RETURN(const uint64_t random, RandomSecret<uint64_t>());
  return (IdPrefix(name) << kRandomIdBits) | (random >> (64 - kRandomIdBits)) | 1;
}

Result<std::string> RandomHex() {
  LEASEKV_ASSIGN_OR_RETURN(const uint64_t random, RandomSecret<uint64_t>());
  return FormatId(random);
}

// The one that ends the key, or zero.
uint64_t IdIn(const Etcd::Entry& entry) {
  const std::string_view text = std::string_view(entry.key).substr(entry.key.rfind('/') + 1);
  uint64_t id = 0;
  std::from_chars(text.data(), text.data() + text.size(), id, 16);
  return id;
}

// etcd counts the time left in whole seconds, so a second of silence needs a few to show in.
std::chrono::seconds LeaseTime(const Member& member) {
  return std::max(std::chrono::ceil<std::chrono::seconds>(member.term), 3s);
}

}  // namespace

std::string EtcdRegistry::Key(std::string_view rest) const {
  return StrCat(kRoot, name_, "/", rest);
}
std::string EtcdRegistry::MemberKey(uint64_t id) const { return Key("members/" + FormatId(id)); }
std::string EtcdRegistry::ChallengeKey(uint64_t id) const {
  return Key("challenges/" + FormatId(id));
}

void EtcdRegistry::KeepToClusterOf(const EtcdRegistry& member) {
  identity_ = member.identity_;
  identity_url_ = member.identity_url_;
  is_member_ = true;
}

void EtcdRegistry::Resume(const History& history) {
  identity_ = history.identity;
  is_member_ = true;
  generation_ = history.generation;
  latest_ = {.cluster = history.etcd_id, .revision = history.revision};
  log_length_ = history.log_length;
}

// Every transaction reads the identity too, since any URL may lead to another etcd.
Result<Etcd::Snapshot> EtcdRegistry::Run(Etcd::Transaction transaction) {
  transaction.queries.push_back({Key("identity")});
  LEASEKV_ASSIGN_OR_RETURN(Etcd::Snapshot snapshot, etcd_.Run(transaction));
  LEASEKV_RETURN_IF_ERROR(CheckIdentity(ValueOf(snapshot.found.back()), snapshot.header.cluster));
  return snapshot;
}

// At the same URL, the cluster's keys may have been deleted, and a new cluster started. A client
// follows that one. A member cannot, since it has told its own clients who it is.
Status EtcdRegistry::CheckIdentity(const std::string& found, const std::string& etcd_id) {
  const bool same_url = etcd_.url_number() == identity_url_;
  if (found.empty() && (identity_.empty() || same_url)) return {};
  if (identity_.empty() || found == identity_ || (same_url && !is_member_)) {
    identity_ = found;
    identity_url_ = etcd_.url_number();
    return {};
  }
  if (is_member_ && !found.empty() && (same_url || etcd_id == latest_.cluster)) {
    is_displaced_ = true;
    return etcd_.SkipEndpoint(
        StrCat("it has lost the keys of the cluster ", Escape(FullName()),
               ", and a new cluster has taken the name; restart this server to join that one"));
  }
  return etcd_.SkipEndpoint(
      StrCat("it does not hold the cluster ", Escape(FullName()),
             found.empty() ? "" : ", but another of that name",
             "; give only the URLs of one etcd, or restart this program to use the cluster there"));
}

// Two etcds with default settings have one id, so the identities are compared too. A difference
// must show twice, since the identity may have been created between two answers.
Status EtcdRegistry::CheckOneEtcd(Duration moment) {
  if (etcd_.DistinctUrls().size() == 1) return {};
  const auto differ = [](const auto& a, const auto& b) {
    return a.second.header.cluster != b.second.header.cluster ||
           ValueOf(a.second.found[0]) != ValueOf(b.second.found[0]);
  };
  for (bool again = false;; again = true) {
    LEASEKV_ASSIGN_OR_RETURN(const auto answers, etcd_.ReadEverywhere({Key("identity")}, moment));
    const auto odd = std::adjacent_find(answers.begin(), answers.end(), differ);
    if (odd == answers.end()) return {};
    if (!again) continue;
    return Error(Code::kInvalidArgument, Escape(odd->first), " and ", Escape(std::next(odd)->first),
                 " are different etcds, which would each hold a cluster named ", Quote(name_),
                 "; give only the URLs of one etcd");
  }
}

// Of the members of this name that have shown life within their terms. Zero if there are none, or
// this user may not ask.
Result<Duration> EtcdRegistry::LongestLiveTerm(const Member& self) {
  const Result<std::vector<uint64_t>> leases = etcd_.ListLeases();
  Duration longest{0};
  if (leases.status().code() == Code::kPermissionDenied) return longest;
  if (!leases.ok()) return Duration(LeaseTime(self));  // A shared etcd may have too many to list.
  for (const uint64_t id : *leases) {
    if (id >> kRandomIdBits != IdPrefix(name_)) continue;
    LEASEKV_ASSIGN_OR_RETURN(const Etcd::Lease lease, etcd_.ReadLease(id));
    longest = std::max<Duration>(
        longest, std::chrono::seconds(std::clamp<int64_t>(lease.granted_s, 0, INT32_MAX)));
  }
  return longest;
}

// A lease is granted only within a generation. So the server that starts one knows that any lease
// is a former member's, and it leaves a note for the servers that join before the next map.
Status EtcdRegistry::EnterGeneration(const Member& self) {
  const std::string key = Key("generation");
  const std::string note = Key("former_term_s");
  const std::vector<Etcd::Query> queries = {{key}, {note}, {.key = Key("map"), .keys_only = true}};
  LEASEKV_ASSIGN_OR_RETURN(Etcd::Snapshot snapshot, Run({.queries = queries}));
  if (snapshot.found[0].empty()) {
    LEASEKV_ASSIGN_OR_RETURN(const Duration term, LongestLiveTerm(self));
    LEASEKV_ASSIGN_OR_RETURN(const std::string random, RandomHex());
    LEASEKV_ASSIGN_OR_RETURN(snapshot, Run({.conditions = {{.key = key, .revision = 0}},
                                            .changes = {{key, random}, {note, StrCat(term / 1s)}},
                                            .queries = queries}));
  }
  generation_ = ValueOf(snapshot.found[0]);
  const std::string text = ValueOf(snapshot.found[1]);
  uint32_t seconds = 0;
  if (RevisionOf(snapshot.found[2]) < RevisionOf(snapshot.found[0]))
    std::from_chars(text.data(), text.data() + text.size(), seconds);
  former_term_ = std::chrono::seconds(seconds);
  return {};
}

Result<uint64_t> EtcdRegistry::Join(Member member) {
  // A server of another version must not become the one that plans.
  LEASEKV_RETURN_IF_ERROR(ReadMap().status());
  LEASEKV_ASSIGN_OR_RETURN(const std::string random, RandomHex());
  LEASEKV_RETURN_IF_ERROR(
      Run({.conditions = {{.key = Key("identity"), .revision = 0}},
           .changes = {{Key("identity"), identity_.empty() ? random : identity_}}})
          .status());
  is_member_ = true;
  LEASEKV_RETURN_IF_ERROR(EnterGeneration(member));
  LEASEKV_ASSIGN_OR_RETURN(member.id, NewMemberId(name_));
  LEASEKV_RETURN_IF_ERROR(etcd_.Grant(member.id, LeaseTime(member)));

  // Joining uses up a ticket, so that a late copy of the request cannot undo a removal.
  const std::string key = MemberKey(member.id);
  const std::string ticket = Key("joining/" + FormatId(member.id));
  LEASEKV_ASSIGN_OR_RETURN(const Etcd::Snapshot issued,
                           Run({.changes = {{ticket, "", member.id}}}));
  LEASEKV_ASSIGN_OR_RETURN(const Etcd::Snapshot joined,
                           Run({.conditions = {{.key = ticket, .revision = issued.header.revision}},
                                .changes = {{ticket}, {key, EncodeMember(member)}},
                                .queries = {{key}}}));
  if (joined.found[0].empty())
    return Error(Code::kUnavailable, "etcd was too slow to take this server in; check its load");
  latest_ = joined.header;
  log_length_ = 0;
  gone_back_ = false;
  return member.id;
}

// The deletion takes it through etcd's log even when there is no challenge, so it is ordered with
// every challenge and removal, whichever member of etcd believes that it leads.
Result<Registry::HeartbeatReply> EtcdRegistry::Heartbeat(uint64_t id) {
  const std::string members = Key("members/");
  LEASEKV_ASSIGN_OR_RETURN(
      const Etcd::Snapshot snapshot,
      Run({.changes = {{ChallengeKey(id)}},
           .queries = {{.key = members,
                        .is_prefix = true,
                        .from = MemberKey(id),
                        .limit = 2,
                        .keys_only = true},
                       {.key = members, .is_prefix = true, .limit = 1, .keys_only = true},
                       {.key = Key("map"), .keys_only = true},
                       {.key = Key("challenges/"), .is_prefix = true},
                       {Key("generation")}}}));
  const auto& found = snapshot.found;
  if (ValueOf(found[4]) != generation_) return HeartbeatReply{HeartbeatReply::State::kRestored};
  if (!gone_back_) {
    LEASEKV_ASSIGN_OR_RETURN(gone_back_, HasGoneBack(snapshot));
  }
  if (gone_back_) {
    // This tells the members that have seen too little to notice.
    const std::string key = Key("generation");
    LEASEKV_RETURN_IF_ERROR(
        Run({.conditions = {{.key = key, .value = generation_}}, .changes = {{key}}}).status());
    return HeartbeatReply{HeartbeatReply::State::kRestored};
  }
  if (found[0].empty() || found[1].empty() || IdIn(found[0][0]) != id) return HeartbeatReply{};

  const uint64_t first = IdIn(found[1][0]);
  HeartbeatReply reply{.state = HeartbeatReply::State::kMember,
                       .plans = first == id,
                       .epoch = RevisionOf(found[2]),
                       .next = found[0].size() > 1 ? IdIn(found[0][1]) : first};
  for (const Etcd::Entry& entry : found[3]) {
    LEASEKV_ASSIGN_OR_RETURN(const Member member, DecodeMember(entry.key, entry.value));
    reply.challenges.push_back({IdIn(entry), entry.revision, member.term});
  }
  return reply;
}

// A restore may leave the revision as it was, or raise it. But it starts etcd's log anew.
Result<bool> EtcdRegistry::HasGoneBack(const Etcd::Snapshot& heartbeat) {
  const Etcd::Header before = std::exchange(latest_, heartbeat.header);
  if (latest_.revision < before.revision || latest_.cluster != before.cluster) return true;
  LEASEKV_ASSIGN_OR_RETURN(const Etcd::MemberStatus status, etcd_.ReadStatus());
  // Another member of etcd than the one that has just answered may merely lag.
  return status.member == latest_.member &&
         status.log_length < std::exchange(log_length_, status.log_length);
}

std::string EtcdRegistry::Alarm() {
  const Result<Etcd::MemberStatus> status = etcd_.ReadStatus();
  return status.ok() ? status->alarm : "";
}

Status EtcdRegistry::Drain(uint64_t id, bool stopping) {
  return Amend(id, [stopping](Member& member) {
    member.draining = true;
    member.stopping |= stopping;
  });
}

Status EtcdRegistry::SetWeight(uint64_t id, uint64_t weight) {
  return Amend(id, [weight](Member& member) { member.weight = weight; });
}

Status EtcdRegistry::Amend(uint64_t id, const std::function<void(Member&)>& change) {
  const std::string key = MemberKey(id);
  // Each of the three fields changes once in a server's life, so three tries can fail at most.
  for (int tries = 0; tries < 4; ++tries) {
    LEASEKV_ASSIGN_OR_RETURN(const Etcd::Snapshot before, Run({.queries = {{key}}}));
    if (before.found[0].empty()) break;
    LEASEKV_ASSIGN_OR_RETURN(const Member stored, DecodeMember(key, ValueOf(before.found[0])));
    Member member = stored;
    change(member);
    if (member == stored) return {};
    LEASEKV_ASSIGN_OR_RETURN(
        const Etcd::Snapshot after,
        Run({.conditions = {{.key = key, .revision = RevisionOf(before.found[0])}},
             .changes = {{key, EncodeMember(member)}}}));
    if (after.succeeded) return {};
  }
  return Error(Code::kUnavailable, "the server has left the cluster");
}

Status EtcdRegistry::Leave(uint64_t id) {
  return Run({.changes = {{MemberKey(id)}, {ChallengeKey(id)}}}).status();
}

Result<std::vector<Member>> EtcdRegistry::ReadMembers() {
  LEASEKV_ASSIGN_OR_RETURN(const Etcd::Snapshot snapshot,
                           Run({.queries = {{.key = Key("members/"), .is_prefix = true}}}));
  std::vector<Member> members;
  for (const Etcd::Entry& entry : snapshot.found[0]) {
    LEASEKV_ASSIGN_OR_RETURN(members.emplace_back(), DecodeMember(entry.key, entry.value));
  }
  return members;
}

// No key hangs on the lease. It is used because renewing one adds nothing to etcd's history.
Status EtcdRegistry::PublishLiveness(const Member& member) {
  LEASEKV_ASSIGN_OR_RETURN(const bool renewed, etcd_.KeepAlive(member.id));
  return renewed ? Status() : etcd_.Grant(member.id, LeaseTime(member));
}

// The time left is rounded down, so this means a second or more without a renewal.
Result<bool> EtcdRegistry::SeemsSilent(uint64_t id) {
  LEASEKV_ASSIGN_OR_RETURN(const Etcd::Lease lease, etcd_.ReadLease(id));
  return lease.left_s <= 0 || lease.left_s + 1 < lease.granted_s;
}

Result<bool> EtcdRegistry::SeemsDead(uint64_t id) {
  LEASEKV_ASSIGN_OR_RETURN(const Etcd::Lease lease, etcd_.ReadLease(id));
  return lease.left_s <= 0;
}

Status EtcdRegistry::PutChallenge(const Member& member) {
  const std::string key = ChallengeKey(member.id);
  return Run({.conditions = {{.key = key, .revision = 0}, {.key = MemberKey(member.id)}},
              .changes = {{key, EncodeMember(member)}}})
      .status();
}

Result<bool> EtcdRegistry::Remove(const Challenge& challenge) {
  const std::string key = ChallengeKey(challenge.member);
  LEASEKV_ASSIGN_OR_RETURN(const Etcd::Snapshot snapshot,
                           Run({.conditions = {{.key = key, .revision = challenge.revision}},
                                .changes = {{key}, {MemberKey(challenge.member)}}}));
  return snapshot.succeeded;
}

Result<int64_t> EtcdRegistry::ReadEpoch() {
  LEASEKV_ASSIGN_OR_RETURN(const Etcd::Snapshot snapshot,
                           Run({.queries = {{.key = Key("map"), .keys_only = true}}}));
  return RevisionOf(snapshot.found[0]);
}

Result<ShardMap> EtcdRegistry::MapOf(const Etcd::Entry& entry) const {
  LEASEKV_ASSIGN_OR_RETURN(ShardMap map,
                           DecodeMap(entry.key, entry.value, entry.revision, protocol_));
  map.cluster = FullName();
  return map;
}

Result<ShardMap> EtcdRegistry::ReadMap() {
  LEASEKV_ASSIGN_OR_RETURN(const Etcd::Snapshot snapshot, Run({.queries = {{Key("map")}}}));
  if (snapshot.found[0].empty()) return ShardMap();
  return MapOf(snapshot.found[0][0]);
}

Result<bool> EtcdRegistry::ReplaceMap(const ShardMap& next) {
  LEASEKV_ASSIGN_OR_RETURN(const Etcd::Snapshot snapshot,
                           Run({.conditions = {{.key = Key("map"), .revision = next.epoch},
                                               {.key = Key("identity"), .value = identity_}},
                                .changes = {{Key("map"), EncodeMap(next, protocol_)}}}));
  return snapshot.succeeded;
}

Result<ShardMap> EtcdRegistry::ReadExistingMap() {
  Result<ShardMap> map = ReadMap();
  if (!map.ok() || map->epoch != 0) return map;
  // The user may be allowed only the one name.
  const Etcd::Query query{
      .key = std::string(kRoot), .is_prefix = true, .limit = 4096, .keys_only = true};
  const Result<Etcd::Snapshot> all = etcd_.Run({.queries = {query}});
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

Result<int64_t> EtcdRegistry::Refresh(int64_t epoch, const std::function<void(ShardMap)>& on_map) {
  const std::string identity = identity_;
  const Etcd::Query query{.key = Key("map"), .keys_only = true};
  LEASEKV_ASSIGN_OR_RETURN(const Etcd::Snapshot snapshot, Run({.queries = {query}}));
  // After a restore, one revision may stand for two maps.
  const bool gone_back =
      snapshot.header.revision < std::exchange(latest_, snapshot.header).revision;
  if (RevisionOf(snapshot.found[0]) != epoch || identity != identity_ || gone_back) {
    LEASEKV_ASSIGN_OR_RETURN(ShardMap map, ReadExistingMap());
    epoch = map.epoch;
    on_map(std::move(map));
  }
  return std::max(snapshot.header.revision, epoch);
}

void EtcdRegistry::Watch(int64_t revision, const std::function<void(ShardMap)>& on_map,
                         const std::function<bool()>& go_on) {
  const auto on_put = [&](const Etcd::Entry& entry) {
    Result<ShardMap> map = MapOf(entry);
    if (map.ok()) on_map(std::move(*map));
  };
  etcd_.Watch(Key("map"), revision, on_put, go_on);
}

}  // namespace leasekv::cluster
