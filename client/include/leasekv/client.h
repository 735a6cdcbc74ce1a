#pragma once

#include <chrono>
#include <cstdint>
#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "leasekv/options.h"
#include "leasekv/status.h"

namespace leasekv {

struct RecordInfo {
  uint64_t version = 0;  // Names this value for CompareAndSet. Versions are unique, not ordered.
  uint32_t flags = 0;
};

struct GetResult {
  Status status;
  std::string value;
  RecordInfo info;
};

struct KeyValue {
  std::string_view key;
  std::string_view value;
};

// One part of Client::WriteAtomically.
struct AtomicWrite {
  enum class Kind : uint8_t {
    kSet,
    kAdd,     // The key must be absent.
    kDelete,  // The key need not be present, unless there is a version.
    kCheck,   // The key must be present, and is left as it is.
  };

  Kind kind = Kind::kSet;
  std::string_view key;
  std::string_view value;
  std::optional<uint64_t> version;  // If set, the key must have it. Not for an add.
  // These two are as in WriteOptions. Like the value, they are only for a set or an add.
  std::chrono::nanoseconds ttl{0};
  uint32_t flags = 0;
};

struct KeyBuffer {
  std::string_view key;
  std::span<char> buffer;
};

struct GetIntoResult {
  Status status;
  size_t size = 0;  // Of the value, even if the buffer was too short for it.
  RecordInfo info;
};

// What one client has done since it was opened.
struct Counters {
  uint64_t gets = 0;          // Keys looked up, singly or in batches.
  uint64_t local_hits = 0;    // Those that the local cache had.
  uint64_t reads = 0;         // One-sided READs for them.
  uint64_t messages = 0;      // Messages for them: requests, renewal batches and pings.
  uint64_t warm_gets = 0;     // The gets that began at a remembered address,
  uint64_t warm_reads = 0;    // and all the READs that those took.
  uint64_t renewed_keys = 0;  // Residency leases that the client asked to renew.
  uint64_t reconnects = 0;
};

// A connection to a leasekv server, or to many; docs/cluster.md says what differs then.
//
// Keys are 1 to 1,024 bytes and values 0 to 1 GiB, both binary. Calls are linearizable per key.
//
// Threads: any number may share a Client. Their calls run in parallel, and one that waits holds up
// no other. After fork, the child's copy reconnects and goes without the local cache; the parent's
// is unharmed.
//
// Failures: a call that finds the connection broken reconnects, with back-off, until its timeout.
// A write never runs twice: one that was sent and not answered returns kUnknownOutcome.
// The library never prints, aborts or raises a signal.
class Client {
 public:
  // Connects to "HOST:PORT", "HOST" (port 7411) or "[IPV6]:PORT"; to several of those with commas
  // between, which then share the keys; or to a cluster, "etcd://HOST:PORT/NAME". It tries once.
  static Status Open(const Options& options, std::string_view address,
                     std::unique_ptr<Client>* client);

  Client(const Client&) = delete;
  Client& operator=(const Client&) = delete;
  ~Client();

  // A miss is kNotFound. Unless the result is ok, *value is left empty.
  // Passing the same string again saves an allocation. `key` must not point into it.
  Status Get(std::string_view key, std::string* value, RecordInfo* info = nullptr,
             const CallOptions& options = {});

  // Get, for up to `length` bytes from `offset` on. It gives fewer if the value ends first. It
  // fetches and checks only the pieces of the value that it needs, and passes the local cache by.
  Status GetRange(std::string_view key, uint64_t offset, uint64_t length, std::string* value,
                  RecordInfo* info = nullptr, const CallOptions& options = {});

  // Ok or kNotFound. It moves no value and renews no lease.
  Status Exists(std::string_view key, const CallOptions& options = {});

  // Get, and on a miss have `loader` make the value, and store it. Of all the callers that miss the
  // key, in any process, one runs its loader while the rest wait. The loader may use this client.
  //
  // If the key is written or deleted meanwhile, the loaded value is returned but not stored. If the
  // loader fails, its status or exception is passed on and another caller takes over. If storing
  // fails, that status is returned with the value in *value.
  using Loader = std::function<Status(std::string* value)>;
  Status GetOrLoad(std::string_view key, const Loader& loader, std::string* value,
                   const LoadOptions& options = {});

  // If a cache refuses the value for its size or for lack of room, the key is deleted, so that the
  // old value cannot be taken for the new one. A server with --data_dir keeps it.
  Status Set(std::string_view key, std::string_view value, const WriteOptions& options = {});

  // Set, if the key is absent; else kAlreadyExists. A refusal changes nothing.
  Status Add(std::string_view key, std::string_view value, const WriteOptions& options = {});

  // Set, if the key still has `version`; else kVersionMismatch or kNotFound. A refusal changes
  // nothing.
  Status CompareAndSet(std::string_view key, std::string_view value, uint64_t version,
                       const WriteOptions& options = {});

  // Ok or kNotFound.
  Status Delete(std::string_view key, const CallOptions& options = {});

  // Gives the key a new TTL from now (zero: none) and keeps its version. Ok or kNotFound.
  Status Touch(std::string_view key, std::chrono::nanoseconds ttl, const CallOptions& options = {});

  // How long the key has left, or zero if it has no TTL. Ok or kNotFound. It renews no lease.
  Status GetTtl(std::string_view key, std::chrono::nanoseconds* ttl,
                const CallOptions& options = {});

  // Touch and Get in one step.
  Status GetAndTouch(std::string_view key, std::chrono::nanoseconds ttl, std::string* value,
                     RecordInfo* info = nullptr, const CallOptions& options = {});

  // These four change a value in one step, and keep its flags and TTL. An absent key is kNotFound.
  // A refusal changes nothing.
  Status Append(std::string_view key, std::string_view tail, const CallOptions& options = {});
  Status Prepend(std::string_view key, std::string_view head, const CallOptions& options = {});
  // A counter is decimal text, as in memcached. It wraps at 2^64, and stops at 0 on its way down.
  Status Increment(std::string_view key, uint64_t amount, uint64_t* count = nullptr,
                   const CallOptions& options = {});
  Status Decrement(std::string_view key, uint64_t amount, uint64_t* count = nullptr,
                   const CallOptions& options = {});

  // Deletes the keys that start with `prefix`, and counts them. It is not atomic: a key that is
  // written meanwhile may stay. It lists the keys, so it needs what ListKeys needs, and the timeout
  // is for each round trip.
  Status DeletePrefix(std::string_view prefix, uint64_t* count = nullptr,
                      const CallOptions& options = {});

  // Deletes every key. If the server has an admin token, this needs it.
  Status Flush(const CallOptions& options = {});

  // Batches overlap their keys' round trips and give one result per key, in order. They are not
  // atomic, and the timeout covers the whole batch. Writes to one key apply in order.
  void GetBatch(std::span<const std::string_view> keys, std::vector<GetResult>* results,
                const CallOptions& options = {});
  std::vector<Status> ExistsBatch(std::span<const std::string_view> keys,
                                  const CallOptions& options = {});
  std::vector<Status> SetBatch(std::span<const KeyValue> items, const WriteOptions& options = {});
  std::vector<Status> DeleteBatch(std::span<const std::string_view> keys,
                                  const CallOptions& options = {});

  // Makes all of the writes or none, and no reader sees a part of them. Each sees those before it.
  // The first condition that fails is the result: kAlreadyExists, kVersionMismatch or kNotFound.
  // Every failure but kUnknownOutcome has changed nothing.
  //
  // The keys must be on one server, and in a cluster share a {tag}; else it is kInvalidArgument.
  // It is kNoRoom past 65,535 writes, 64 MiB, or a tenth of a cache's memory.
  Status WriteAtomically(std::span<const AtomicWrite> writes, const CallOptions& options = {});

  // How many keys at the front of the list are present. It moves no large value, and on
  // shm and rdma it asks the server only for a lease, or about keys that may be on its disk.
  Status LongestPrefix(std::span<const std::string_view> keys, size_t* count,
                       const PrefixOptions& options = {});

  // For large values. Over RDMA the card then moves them to and from this memory with no copy, and
  // it stays pinned. It must outlive its registration, which ends with the Client at the latest.
  // It is writable host memory, not a GPU's, and overlaps no other. It may hold any number of
  // values. Over RDMA the client's servers can read all of it.
  Status RegisterBuffer(std::span<char> buffer);
  Status UnregisterBuffer(std::span<char> buffer);

  // Get, into registered memory and past the local cache. A buffer that is too short is
  // kInvalidArgument. Any of its bytes may be overwritten, whatever the result, so the buffers of
  // one batch must not overlap.
  GetIntoResult GetInto(std::string_view key, std::span<char> buffer,
                        const CallOptions& options = {});
  std::vector<GetIntoResult> GetBatchInto(std::span<const KeyBuffer> items,
                                          const CallOptions& options = {});

  // GetBatchInto, where `rows` is divided evenly among the keys.
  std::vector<GetIntoResult> GetRowsInto(std::span<const std::string_view> keys,
                                         std::span<char> rows, const CallOptions& options = {});

  // Set, from registered memory. Every other write spares the copy too when its value lies there;
  // this one makes it an error if it does not.
  Status SetFrom(std::string_view key, std::span<const char> value,
                 const WriteOptions& options = {});

  // GetInto and SetFrom, where several buffers hold one value, in order.
  GetIntoResult GetIntoParts(std::string_view key, std::span<const std::span<char>> parts,
                             const CallOptions& options = {});
  Status SetFromParts(std::string_view key, std::span<const std::span<const char>> parts,
                      const WriteOptions& options = {});

  // The server's statistics by name, such as "records" and "lease_term_s".
  Status Stats(std::map<std::string, double>* stats, const CallOptions& options = {});

  // For operators. If the server has an admin token, these need it. They renew nothing.
  // ListKeys visits, in no order, each key that starts with `prefix` and is there throughout, once,
  // until `visit` returns false. The timeout is for each round trip.
  Status ListKeys(std::string_view prefix, const std::function<bool(std::string_view)>& visit,
                  const CallOptions& options = {});
  Status Leases(std::string_view key, std::map<std::string, double>* leases,
                const CallOptions& options = {});

  // Has a server with --data_dir make the folder `name` in its --backup_dir: a copy of the store at
  // one moment, which a server can start from. If the server has an admin token, this needs it.
  Status Backup(std::string_view name, const CallOptions& options = {});

  // The transport in use, never kAuto, and a sentence on why it was chosen. Any call may change
  // them.
  Transport transport() const;
  const std::string& transport_reason() const;

  Counters counters() const;  // Of all threads, as they are now.

  // The library's own, and no part of the API.
  class Impl;
  explicit Client(std::unique_ptr<Impl> impl);

 private:
  std::unique_ptr<Impl> impl_;
};

}  // namespace leasekv
