#pragma once

#include <list>
#include <set>

#include "client/cache/value_cache.h"
#include "client/core/address_cache.h"
#include "client/core/attempts.h"
#include "client/core/connection.h"
#include "client/core/directory.h"

namespace leasekv::client {

// How a client reaches the world. Tests supply their own.
struct Environment {
  // For one server, which is a map of one member.
  static Environment Of(std::shared_ptr<Dialer> dialer, Clock& clock);

  std::shared_ptr<Directory> directory;  // If null, each core calls `open_directory`.
  std::function<Result<std::shared_ptr<Directory>>(Deadline&)> open_directory;
  std::function<std::shared_ptr<Dialer>(const std::string& address, const std::string& cluster)>
      dialer_for;
  // The local cache's part for one of so many servers, which has accepted this client. Optional.
  std::function<std::shared_ptr<ValueCache>(const std::string& address, const std::string& cluster,
                                            size_t servers)>
      cache_for;
  Clock* clock = &SystemClock();
  Attempts::Spawn spawn;
  std::optional<uint64_t> list_id;  // To declare to servers, in place of the map's.
};

// What all the cores of one client share. Any thread may call it, also in a child after fork.
class Context {
 public:
  Context(Options options, Environment environment);

  const Options& options() const { return options_; }
  const Environment& environment() const { return environment_; }
  Clock& clock() const { return *environment_.clock; }
  const Deadline::Cancelled* cancelled() const {
    return options_.cancelled ? &options_.cancelled : nullptr;
  }
  bool has_one_server() const { return has_one_server_; }
  uint64_t list_id() const { return list_id_; }

  // The rest is changed under ForkDetector::Mutex.
  Status Register(std::span<char> buffer);
  Status Unregister(std::span<char> buffer);
  RegisteredBuffers buffers() const;
  uint64_t buffers_version() const { return buffers_version_.load(std::memory_order_acquire); }

  // For one of so many servers.
  Result<std::shared_ptr<AddressCache>> AddressesOf(const proto::Geometry& geometry,
                                                    size_t servers);

  // They last as long as this does.
  CoreCounters& NewCounters();
  Counters counters() const;

  // These describe the latest connection.
  void OnConnect(const Link& link);
  Transport transport() const { return transport_; }
  const std::string& transport_reason() const { return *transport_reason_; }

 private:
  const Options options_;
  const Environment environment_;
  bool has_one_server_ = false;
  uint64_t list_id_;

  RegisteredBuffers buffers_;
  std::atomic<uint64_t> buffers_version_ = 0;
  std::map<uint64_t, std::weak_ptr<AddressCache>> addresses_;  // For each server's memory.
  std::list<CoreCounters> counters_;
  std::atomic<Transport> transport_ = Transport::kTcp;
  std::set<std::string> reasons_{""};  // None is dropped, since a thread may be reading it.
  std::atomic<const std::string*> transport_reason_ = &*reasons_.begin();
};

}  // namespace leasekv::client
