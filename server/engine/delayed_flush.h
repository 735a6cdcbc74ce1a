#pragma once

#include <atomic>
#include <optional>

#include "server/engine/engine.h"

namespace leasekv::server {

// A flush that is to begin at a set time, when the client that asked for it may be gone.
class DelayedFlush {
 public:
  explicit DelayedFlush(Engine& engine) : engine_(engine) {}

  // Replaces the time set before. Any thread may call it.
  void BeginAt(ServerTime time) { begin_at_ = time; }
  // For a server that has stopped. If a flush has begun and not ended, it is in the past.
  ServerTime begin_at() const { return flush_ ? ServerTime() : begin_at_.load(); }

  // For one thread. Returns how soon it wants to be called again.
  Duration Step(ServerTime now) {
    if (ServerTime time = begin_at_;
        !flush_ && time <= now && begin_at_.compare_exchange_strong(time, proto::kNever)) {
      flush_.emplace(kFlushAll);
    }
    if (!flush_) return std::max(begin_at_.load() - now, 0ns);
    const Progress progress = engine_.Advance(*flush_, now);
    if (progress == Progress::kDone) flush_.reset();
    return progress == Progress::kWaiting ? 1ms : 0ms;
  }

 private:
  Engine& engine_;
  std::atomic<ServerTime> begin_at_ = proto::kNever;
  std::optional<Execution> flush_;
};

}  // namespace leasekv::server
