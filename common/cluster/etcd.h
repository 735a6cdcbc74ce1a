#pragma once

#include <map>
#include <nlohmann/json_fwd.hpp>
#include <optional>
#include <set>
#include <vector>

#include "common/cluster/http.h"

namespace leasekv::cluster {

// The part of etcd's API that a cluster needs, through the JSON gateway. A call tries each URL
// once, starting with the last that worked. Not thread-safe, except for http().Stop and Interrupt.
class Etcd {
 public:
  struct Query {
    std::string key;
    bool is_prefix = false;
    std::string from;  // With `is_prefix`, the first key to return.
    int limit = 0;
    bool keys_only = false;
  };
  struct Entry {
    std::string key;
    std::string value;
    int64_t revision = 0;  // Of its last change.
  };
  // With neither a revision nor a value, the condition is that the key exists.
  struct Condition {
    std::string key;
    std::optional<int64_t> revision;  // Zero means absent.
    std::optional<std::string> value;
    bool is_prefix = false;  // If set, every key with the prefix must have `revision`.
  };
  struct Change {
    std::string key;
    std::optional<std::string> value;  // None deletes the key.
    uint64_t lease = 0;
  };
  // The changes are made if all the conditions hold. The queries then run in either case.
  struct Transaction {
    std::vector<Condition> conditions;
    std::vector<Change> changes;
    std::vector<Query> queries;
  };
  struct Header {
    std::string cluster;  // etcd's own id,
    std::string member;   // and that of the member of etcd that has answered.
    int64_t revision = 0;
  };
  struct Snapshot {
    Header header;
    bool succeeded = false;
    std::vector<std::vector<Entry>> found;  // For each query, in order of key.
  };
  struct Lease {
    int64_t granted_s = 0;
    int64_t left_s = 0;  // Rounded down, and negative if there is no such lease.
  };
  struct MemberStatus {
    std::string member;
    int64_t log_length = 0;  // The number of Raft entries that this member has committed.
    std::string alarm;       // Why it takes no writes, or empty.
  };

  // `timeout` applies to each URL. While http() has a deadline, a try that times out doubles the
  // timeout and starts another round of all URLs.
  Etcd(const EtcdOptions& options, Duration timeout);

  Http& http() { return http_; }

  // The index of the URL that answered last.
  size_t url_number() const { return current_url_; }
  // Makes the next call start at another URL, and returns an error that names the current URL.
  Status SkipEndpoint(std::string_view why);

  // Linearizable, and all at one revision. A retry at another URL may run the transaction twice.
  Result<Snapshot> Run(const Transaction& transaction);

  // Reads through all URLs in parallel, and returns the answers by URL. After the first answer it
  // waits only `moment` for the rest. The next call starts at a URL that has answered.
  Result<std::map<std::string, Snapshot>> ReadEverywhere(const Query& query, Duration moment);
  std::set<std::string> DistinctUrls() const {
    return {options_.urls.begin(), options_.urls.end()};
  }

  Status Grant(uint64_t lease, std::chrono::seconds ttl);
  Result<bool> KeepAlive(uint64_t lease);  // False if it has ended.
  Result<Lease> ReadLease(uint64_t lease);
  Result<std::vector<uint64_t>> ListLeases();  // Including those of other applications.

  // The status of the etcd member that answers. It is empty if this user lacks permission.
  Result<MemberStatus> ReadStatus();

  // Reports each value that the key takes after `revision`, until the key is deleted, the stream
  // ends or `go_on` returns false.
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
  bool may_read_status_ = true;
};

}  // namespace leasekv::cluster
