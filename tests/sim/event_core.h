#pragma once

#include "client/core/core.h"
#include "tests/sim/wire_channel.h"

namespace leasekv::sim {

// A real client core that one simulated thread drives, as an event loop would.
class EventCore final : private client::ChannelWatcher {
 public:
  EventCore(World& world, Host& host, Scheduler::ThreadId thread, client::Context& context)
      : world_(world),
        host_(host),
        thread_(thread),
        core_(context, client::Core::Mode::kEvents, this) {}

  client::Core& core() { return core_; }

  // Returns when it is next due.
  Time Poll() {
    const Time began = world_.now();
    while (core_.Poll()) continue;
    const Instant timer = core_.next_timer();
    Time due_at =
        timer == Instant::max() ? kNever : host_.After(std::max(timer - host_.Reading(), 0ns));
    for (const WireChannel* channel : channels_) {
      Wire& wire = channel->wire();
      due_at = std::min(due_at,
                        wire.TakeNewsOfRoom(kClientSide) ? 0ns : wire.NextNews(kClientSide, began));
      if (channel->status().ok()) due_at = std::min(due_at, channel->NextReadStep());
    }
    return due_at;
  }

 private:
  Status Watch(Channel& channel) override {
    channels_.emplace_back(static_cast<WireChannel*>(&channel))
        ->wire()
        .WakeOnNews(kClientSide, thread_);
    return {};
  }
  void Forget(Channel& channel) override { std::erase(channels_, &channel); }

  World& world_;
  Host& host_;
  const Scheduler::ThreadId thread_;
  std::vector<const WireChannel*> channels_;
  client::Core core_;
};

}  // namespace leasekv::sim
