#pragma once

#include "common/cluster/etcd.h"
#include "common/cluster/registry.h"

namespace leasekv::cluster {

// A cluster's keys in etcd. docs/cluster.md describes them.
class EtcdRegistry final : public Registry {
 public:
  // What a member has seen of etcd, by which it can tell another etcd, or a restored one.
  struct History {
    std::string identity;
    std::string generation;
    std::string etcd_id;
    int64_t revision = 0;
    int64_t log_length = 0;
  };

  // `protocol` is the version that this process speaks; `timeout` is for each of etcd's URLs.
  EtcdRegistry(const ClusterAddress& address, int protocol, Duration timeout)
      : name_(address.name), protocol_(protocol), etcd_(address.etcd, timeout) {}

  Http& http() { return etcd_.http(); }

  // The name and the random identity, which together tell a cluster from every other.
  std::string FullName() const { return StrCat(name_, "/", identity_); }
  // From now on it refuses every cluster but the one that `member` has joined.
  void KeepToClusterOf(const EtcdRegistry& member);

  // For a member that restarts in place. Resume takes the place of Join.
  History history() const {
    return {identity_, generation_, latest_.cluster, latest_.revision, log_length_};
  }
  void Resume(const History& history);

  // Fails if the URLs lead to different etcds. It waits only for `moment` for one that lags.
  Status CheckOneEtcd(Duration moment = 250ms);

  Result<uint64_t> Join(Member member) override;
  Duration former_term() const override { return former_term_; }
  bool is_displaced() const override { return is_displaced_; }
  Result<HeartbeatReply> Heartbeat(uint64_t id) override;
  Status Drain(uint64_t id, bool stopping) override;
  Status SetWeight(uint64_t id, uint64_t weight) override;
  Status Leave(uint64_t id) override;
  Result<std::vector<Member>> ReadMembers() override;
  Status PublishLiveness(const Member& member) override;
  Result<bool> SeemsSilent(uint64_t id) override;
  Status PutChallenge(const Member& member) override;
  Result<bool> Remove(const Challenge& challenge) override;
  Result<int64_t> ReadEpoch() override;
  Result<ShardMap> ReadMap() override;
  Result<bool> ReplaceMap(const ShardMap& next) override;

  // For operators: it has shown no life for a whole term.
  Result<bool> SeemsDead(uint64_t id);

  // Why etcd takes no writes. Empty if it takes them, or does not say.
  std::string Alarm();

  // ReadMap, where a cluster that does not exist is an error.
  Result<ShardMap> ReadExistingMap();

  // Reports the map unless it is the one of `epoch`. Returns the revision to watch from.
  Result<int64_t> Refresh(int64_t epoch, const std::function<void(ShardMap)>& on_map);
  // Reports each later map, for a while or until `go_on` says no.
  void Watch(int64_t revision, const std::function<void(ShardMap)>& on_map,
             const std::function<bool()>& go_on);

 private:
  std::string Key(std::string_view rest) const;
  std::string MemberKey(uint64_t id) const;
  std::string ChallengeKey(uint64_t id) const;

  Result<Etcd::Snapshot> Run(Etcd::Transaction transaction);
  Status CheckIdentity(const std::string& found, const std::string& etcd_id);
  Status Amend(uint64_t id, const std::function<void(Member&)>& change);
  Status EnterGeneration(const Member& self);
  Result<Duration> LongestLiveTerm(const Member& self);
  Result<bool> HasGoneBack(const Etcd::Snapshot& heartbeat);
  Result<ShardMap> MapOf(const Etcd::Entry& entry) const;

  const std::string name_;
  const int protocol_;
  Etcd etcd_;

  std::string identity_;
  size_t identity_url_ = 0;  // Where it was last found.
  bool is_member_ = false;
  bool is_displaced_ = false;
  Duration former_term_{0};

  // What a member has seen of etcd's history since it joined.
  std::string generation_;
  Etcd::Header latest_;
  int64_t log_length_ = 0;
  bool gone_back_ = false;
};

}  // namespace leasekv::cluster
