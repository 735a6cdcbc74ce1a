#pragma once

#include "leasekv/client.h"
#include "tests/sim/memcached_dialects.h"
#include "tests/sim/stream_client.h"

namespace leasekv::sim {

// Some of Client's calls, in memcached's meta or binary protocol, by chance for each connection.
// They take no TTL, since those protocols count in whole seconds, and most runs are shorter.
class MemcachedClient {
 public:
  MemcachedClient(World& world, Host& host, Line& line)
      : world_(world), host_(host), stream_(world, line, Port::kMemcached) {}

  using Key = std::string_view;
  Status Get(Key key, std::string* value, RecordInfo* info, const CallOptions& options);
  Status Set(Key key, std::string_view value, const WriteOptions& options);
  Status Add(Key key, std::string_view value, const WriteOptions& options);
  Status CompareAndSet(Key key, std::string_view value, uint64_t version,
                       const WriteOptions& options);
  Status Append(Key key, std::string_view tail, const CallOptions& options);
  Status Increment(Key key, uint64_t amount, uint64_t* count, const CallOptions& options);
  Status Delete(Key key, const CallOptions& options);
  // These pipeline their commands.
  void GetBatch(std::span<const Key> keys, std::vector<GetResult>* results,
                const CallOptions& options);
  std::vector<Status> SetBatch(std::span<const KeyValue> items, const WriteOptions& options);

 private:
  GetResult Ask(const proto::Command& command, std::optional<Duration> timeout);
  // The commands must all write, or all read.
  std::vector<GetResult> AskAll(std::span<const proto::Command> commands,
                                std::optional<Duration> timeout);

  World& world_;
  Host& host_;
  StreamClient stream_;
  MemcachedDialect dialect_ = kMetaDialect;
};

}  // namespace leasekv::sim
