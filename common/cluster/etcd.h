#pragma once

#include <nlohmann/json_fwd.hpp>
#include <span>
#include <vector>

#include "common/cluster/http.h"

namespace leasekv::cluster {

// The part of etcd's API that a cluster needs, through the JSON gateway. A call tries each URL
// once, starting with the last that worked. One thread at a time, but for http().Stop and Nudge.
class Etcd {
 public:
  struct Query {
    std::string key;
    bool is_prefix = false;
    int limit = 0;
    bool keys_only = false;
  };
  struct Entry {
    std::string key;
    std::string value;
    int64_t revision = 0;  // Of its last change.
  };
  struct Snapshot {
    int64_t revision = 0;
    std::vector<std::vector<Entry>> found;  // For each query, in order of key.
  };
  struct Lease {
    uint64_t id = 0;
    Duration ttl{0};  // Zero if it has expired.
  };

  // `timeout` is for each URL. While http() has a deadline, each try that times out doubles it and
  // earns another round.
  Etcd(const EtcdOptions& options, Duration timeout);

  Http& http() { return http_; }

  // Linearizable, and all at one revision.
  Result<Snapshot> Read(std::span<const Query> queries);

  // False if the key is not at `revision`; zero means absent. A key keeps no lease but `lease`.
  Result<bool> PutIfAt(int64_t revision, std::string_view key, std::string_view value,
                       uint64_t lease = 0);

  Result<Lease> Grant(std::chrono::seconds ttl);
  Result<Lease> KeepAlive(uint64_t lease);
  Status Revoke(uint64_t lease);

  // Of the member that answers, such as "3.5.16".
  Result<std::string> Version();

  // Reports each value that the key takes after `revision`, until the stream ends or `go_on` fails.
  void Watch(std::string_view key, int64_t revision,
             const std::function<void(const Entry&)>& on_put, const std::function<bool()>& go_on);

 private:
  template <typename Parse>
  auto Call(std::string_view path, const nlohmann::json& body, Parse parse)
      -> Result<decltype(parse(body))>;
  Result<nlohmann::json> PostLoggedIn(std::string_view path, const nlohmann::json& body,
                                      Duration timeout);
  Result<nlohmann::json> Post(std::string_view path, const nlohmann::json& body, Duration timeout);
  Status LogIn(Duration timeout);

  const EtcdOptions options_;
  const Duration timeout_;
  Http http_;
  size_t current_url_;
  std::string token_;
};

// Whether a leader of this version may revoke live leases when it wakes from a stall (etcd's issue
// 15247).
bool MayRevokeLiveLeases(const std::string& version);

}  // namespace leasekv::cluster
