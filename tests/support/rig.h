#pragma once

#include <memory>

#include "common/mapping.h"
#include "leasekv/client.h"
#include "server/net/session.h"

namespace leasekv {

class ManualClock final : public Clock {
 public:
  Instant Now() override { return now_; }
  void SleepFor(Duration duration) override { now_ += duration; }

 private:
  Instant now_{1h};
};

// The real client, session and engine in one thread, on a clock that the test drives. The server
// handles a message as soon as it is sent.
class Rig {
 public:
  // Runs after each of a client's READs, and may change what it fetched.
  using ReadHook = std::function<void(const RemoteRead&)>;

  explicit Rig(uint64_t memory_bytes, const server::EngineOptions& options = {},
               uint32_t threads = 1);

  std::unique_ptr<Client> NewClient(const Options& options = {}, ReadHook read = nullptr);

  ManualClock& clock() { return clock_; }
  const server::Layout& layout() const { return layout_; }
  server::Engine& engine() { return engine_; }
  const server::Service& service() const { return service_; }
  std::string_view region() const { return {region_.data(), region_.size()}; }

 private:
  ManualClock clock_;
  server::Layout layout_;
  Mapping region_;
  server::Engine engine_;
  server::Service service_;
};

}  // namespace leasekv
