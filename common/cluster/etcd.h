#pragma once

#include <map>
#include <nlohmann/json_fwd.hpp>
#include <optional>
#include <set>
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
    std::string from;  // The first key to give, of those with the prefix.
    int limit = 0;
    bool keys_only = false;
  };
  struct Entry {
    std::string key;
    std::string value;
    int64_t revision = 0;  // Of its last change.
  };
  // With neither a revision nor a value, it asks that the key exists.
  struct Condition {
    std::string key;
    std::optional<int64_t> revision;  // Zero means absent.
    std::optional<std::string> value;
    bool is_prefix = false;  // With a revision, it is asked of every key that has the prefix.
  };
  struct Change {
    std::string key;
    std::optional<std::string> value;  // None deletes the key.
    uint64_t lease = 0;
  };
  // The changes are made if all the conditions hold. The queries follow in either case.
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
    int64_t log_length = 0;  // The entries that it knows to be committed.
    std::string alarm;       // Why it takes no writes, or empty.
  };

  // `timeout` is for each URL. While http() has a deadline, each try that times out doubles it and
  // earns another round.
  Etcd(const EtcdOptions& options, Duration timeout);

  Http& http() { return http_; }

  // Of the URL that answered last.
  size_t url_number() const { return current_url_; }
  // Makes the next call start at another URL, and returns the failure of this one.
  Status PassOver(std::string_view why);

  // Linearizable, and all at one revision. One that is sent to a second URL may run twice.
  Result<Snapshot> Run(const Transaction& transaction);

  // Reads through all URLs at once, and gives the answers by URL. After the first it waits only
  // for `moment`. The next call starts at a URL that has answered.
  Result<std::map<std::string, Snapshot>> ReadEverywhere(const Query& query, Duration moment);
  std::set<std::string> DistinctUrls() const {
    return {options_.urls.begin(), options_.urls.end()};
  }

  Status Grant(uint64_t lease, std::chrono::seconds ttl);
  Result<bool> KeepAlive(uint64_t lease);  // False if it has ended.
  Result<Lease> ReadLease(uint64_t lease);
  Result<std::vector<uint64_t>> ListLeases();  // Of every application.

  // Of the member of etcd that answers. It is empty if this user may not ask.
  Result<MemberStatus> ReadStatus();

  // Reports each value that the key takes after `revision`, until the key is deleted, the stream
  // ends or `go_on` fails.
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
