#pragma once

#include <list>
#include <memory>

#include "client/cache/lease_keeper.h"
#include "client/client_impl.h"
#include "common/mapping.h"
#include "leasekv/client.h"
#include "server/net/connection_runner.h"
#include "server/net/native_codec.h"

namespace leasekv {

class ManualClock final : public Clock {
 public:
  Instant Now() override { return now_; }
  void SleepFor(Duration duration) override { now_ += duration; }

 private:
  Instant now_{1h};
};

// The inside of a client of one server, which has not connected yet.
std::unique_ptr<Client::Impl> NewImpl(const Options& options,
                                      std::shared_ptr<client::Dialer> dialer, Clock& clock,
                                      client::ValueCache* cache = nullptr);

// The real client, runner and engine in one thread, on a clock that the test drives. The server
// handles a message as soon as it is sent.
class Rig {
 public:
  // Runs after each of a client's READs, and may change what it fetched.
  using ReadHook = std::function<void(const RemoteRead&)>;

  // A local cache whose keeper runs every millisecond while the rig's time passes.
  struct Cache {
    // The server's end of the control link closes, and the keeper is not told.
    std::function<void()> CutLink;
    bool stopped = false;
    bool hold_grants = false;  // They wait on their way, and recalls pass them.

    std::unique_ptr<client::ValueCache> values;
    std::optional<client::LeaseKeeper> keeper;
  };

  explicit Rig(uint64_t memory_bytes, const server::EngineOptions& options = {},
               uint32_t threads = 1);
  Rig(const server::Layout& layout, const server::EngineOptions& options);

  std::unique_ptr<Client> NewClient(const Options& options = {}, ReadHook read = nullptr);

  std::unique_ptr<Client> NewClient(Cache& cache);
  Cache& NewCache(const LocalCacheOptions& options);

  void Pass(Duration duration);
  std::function<void()> on_wait;  // Runs each millisecond that a client waits for the server.

  uint64_t messages_sent = 0;  // By all clients.

  ManualClock& clock() { return clock_; }
  const server::Layout& layout() const { return layout_; }
  server::Engine& engine() { return engine_; }
  server::Service& service() { return service_; }
  std::string_view region() const { return {region_.data(), region_.size()}; }

 private:
  std::unique_ptr<Client> Open(const Options& options, ReadHook read, client::ValueCache* cache);

  ManualClock clock_;
  server::Layout layout_;
  Mapping region_;
  server::Engine engine_;
  server::Service service_;
  std::list<Cache> caches_;
  Instant keepers_due_;
};

}  // namespace leasekv
