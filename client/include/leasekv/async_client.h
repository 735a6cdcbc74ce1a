#pragma once

#include <functional>
#include <memory>
#include <string>

#include "leasekv/client.h"

namespace leasekv {

// A Client whose calls return at once, and report through a callback, which may be empty. Any
// thread may call it. client.h describes each call.
//
// One thread runs all the calls at once, and their callbacks, which may make further calls but must
// not block or throw. A write and any other call on its key take effect in the order in which they
// were made, where DeletePrefix and Flush count as writes of every key that they cover. Only a
// write whose connection has failed, or that has had no answer for Options::timeout, may take
// effect later. Apart from that, a call that waits holds up no other. Each timeout counts from its
// call. Buffers must stay in place until the callback runs.
//
// A call returns an error, and its callback never runs, if kMaxWaiting calls are unfinished, or in
// the child after fork.
class AsyncClient {
 public:
  static constexpr size_t kMaxWaiting = 65'536;

  static Status Open(const Options& options, std::string_view address,
                     std::unique_ptr<AsyncClient>* client);

  AsyncClient(const AsyncClient&) = delete;
  AsyncClient& operator=(const AsyncClient&) = delete;
  ~AsyncClient();  // Finishes the calls that were made. Not from a callback.

  using Done = std::function<void(Status)>;
  template <typename T>
  using DoneWith = std::function<void(Status, T)>;
  template <typename T>
  using DoneForEach = std::function<void(std::vector<T>)>;
  using Keys = std::vector<std::string>;
  using Pairs = std::vector<std::pair<std::string, std::string>>;
  using Ttl = std::chrono::nanoseconds;

  Status Get(std::string key, std::function<void(GetResult)> done, const CallOptions& options = {});
  Status GetRange(std::string key, uint64_t offset, uint64_t length,
                  std::function<void(GetResult)> done, const CallOptions& options = {});
  Status GetAndTouch(std::string key, Ttl ttl, std::function<void(GetResult)> done,
                     const CallOptions& options = {});
  Status Exists(std::string key, Done done, const CallOptions& options = {});
  Status GetTtl(std::string key, DoneWith<Ttl> done, const CallOptions& options = {});

  // The loader passes its outcome to the function that it is given, once, on any thread. It may do
  // so after it has returned.
  using Loader = std::function<void(DoneWith<std::string> loaded)>;
  Status GetOrLoad(std::string key, Loader loader, DoneWith<std::string> done,
                   const LoadOptions& options = {});

  Status Set(std::string key, std::string value, Done done, const WriteOptions& options = {});
  Status Add(std::string key, std::string value, Done done, const WriteOptions& options = {});
  Status CompareAndSet(std::string key, std::string value, uint64_t version, Done done,
                       const WriteOptions& options = {});
  Status Append(std::string key, std::string tail, Done done, const CallOptions& options = {});
  Status Prepend(std::string key, std::string head, Done done, const CallOptions& options = {});
  Status Increment(std::string key, uint64_t amount, DoneWith<uint64_t> done,
                   const CallOptions& options = {});
  Status Decrement(std::string key, uint64_t amount, DoneWith<uint64_t> done,
                   const CallOptions& options = {});
  Status Touch(std::string key, Ttl ttl, Done done, const CallOptions& options = {});
  Status Delete(std::string key, Done done, const CallOptions& options = {});
  Status DeletePrefix(std::string prefix, DoneWith<uint64_t> done, const CallOptions& options = {});
  Status Flush(Done done, const CallOptions& options = {});

  Status GetBatch(Keys keys, DoneForEach<GetResult> done, const CallOptions& options = {});
  Status ExistsBatch(Keys keys, DoneForEach<Status> done, const CallOptions& options = {});
  Status DeleteBatch(Keys keys, DoneForEach<Status> done, const CallOptions& options = {});
  Status SetBatch(Pairs items, DoneForEach<Status> done, const WriteOptions& options = {});
  // It copies the keys and values before it returns, and counts as a write of each key.
  Status WriteAtomically(std::span<const AtomicWrite> writes, Done done,
                         const CallOptions& options = {});
  Status LongestPrefix(Keys keys, DoneWith<size_t> done, const PrefixOptions& options = {});

  // The buffer may be used by calls that follow at once. `done` reports a failure to pin it, in
  // which case it stays registered and works with a copy.
  Status RegisterBuffer(std::span<char> buffer, Done done);
  Status UnregisterBuffer(std::span<char> buffer, Done done);
  Status GetInto(std::string key, std::span<char> buffer, std::function<void(GetIntoResult)> done,
                 const CallOptions& options = {});
  Status GetBatchInto(std::vector<std::pair<std::string, std::span<char>>> items,
                      DoneForEach<GetIntoResult> done, const CallOptions& options = {});
  Status GetRowsInto(Keys keys, std::span<char> rows, DoneForEach<GetIntoResult> done,
                     const CallOptions& options = {});
  Status SetFrom(std::string key, std::span<const char> value, Done done,
                 const WriteOptions& options = {});
  Status GetIntoParts(std::string key, std::vector<std::span<char>> parts,
                      std::function<void(GetIntoResult)> done, const CallOptions& options = {});
  Status SetFromParts(std::string key, std::vector<std::span<const char>> parts, Done done,
                      const WriteOptions& options = {});

  Status Stats(DoneWith<std::map<std::string, double>> done, const CallOptions& options = {});
  Status Leases(std::string key, DoneWith<std::map<std::string, double>> done,
                const CallOptions& options = {});
  Status ListKeys(std::string prefix, std::function<bool(std::string_view)> visit, Done done,
                  const CallOptions& options = {});
  Status Backup(std::string name, Done done, const CallOptions& options = {});

  Transport transport() const;
  const std::string& transport_reason() const;
  Counters counters() const;

  // Waits until no call is unfinished. Not from a callback.
  void Drain();

  // The library's own, and no part of the API.
  class Impl;
  explicit AsyncClient(std::unique_ptr<Impl> impl);

 private:
  std::unique_ptr<Impl> impl_;
};

}  // namespace leasekv
