#pragma once

#include "common/cluster/etcd.h"
#include "common/cluster/registry.h"

namespace leasekv::cluster {

// A cluster's keys in etcd. docs/cluster.md describes them.
class EtcdRegistry final : public Registry {
 public:
  // `protocol` is the version that this process speaks; `timeout` is for each of etcd's URLs.
  EtcdRegistry(const ClusterAddress& address, int protocol, Duration timeout)
      : name_(address.name), protocol_(protocol), etcd_(address.etcd, timeout) {}

  Http& http() { return etcd_.http(); }
  Result<std::string> EtcdVersion() { return etcd_.Version(); }

  Result<uint64_t> Join(Member member, Duration ttl) override;
  Result<Standing> Renew(uint64_t id) override;
  Status Leave(uint64_t id) override { return etcd_.Revoke(id); }
  Result<std::vector<Member>> ReadMembers() override;
  Result<ShardMap> ReadMap() override;
  Result<bool> ReplaceMap(const ShardMap& next) override;

  // ReadMap, where a cluster that does not exist is an error.
  Result<ShardMap> ReadExistingMap();

  Status Drain(uint64_t id);

  // Reports each map but the one of `epoch`, for a while or until `go_on` says no.
  Status Follow(int64_t epoch, const std::function<void(ShardMap)>& on_map,
                const std::function<bool()>& go_on);

 private:
  std::string Key(std::string_view rest) const;
  std::string MemberKey(uint64_t id) const;

  const std::string name_;
  const int protocol_;
  Etcd etcd_;
};

}  // namespace leasekv::cluster
