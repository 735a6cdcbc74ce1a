#pragma once

#include "leasekv/client.h"
#include "tests/sim/line.h"

namespace leasekv::sim {

// Some of Client's calls, in memcached's meta protocol. They take no TTL, since that protocol
// counts in whole seconds, and most runs are shorter.
class MemcachedClient {
 public:
  MemcachedClient(World& world, Host& host, Line& line)
      : world_(world), host_(host), dialer_(line.NewDialer(Port::kMemcached)) {}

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
  static std::string StoreCommand(Key key, std::string_view value, const std::string& flags);
  Status Store(Key key, std::string_view value, const std::string& flags,
               std::optional<Duration> timeout);

  // Leaves the reply in `line_` and `value_`. "NS" comes back as kAlreadyExists.
  Status Ask(std::string request, bool writes, std::optional<Duration> timeout);
  // The same for so many commands. `take` gets the outcome of each, in order.
  void AskAll(std::string requests, size_t count, bool writes, std::optional<Duration> timeout,
              const std::function<void(Status)>& take);
  bool TakeReply();
  Status Outcome();

  World& world_;
  Host& host_;
  const std::unique_ptr<client::Dialer> dialer_;
  std::unique_ptr<Channel> channel_;
  std::string input_;
  std::string line_;
  std::string value_;
};

}  // namespace leasekv::sim
