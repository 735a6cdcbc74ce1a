#pragma once

#include "server/net/forwarder.h"
#include "tests/sim/wire_channel.h"

namespace leasekv::sim {

// A member's real Forwarder and client core, driven by its server's thread as a worker drives them.
class Forwarding final : private client::ChannelWatcher {
 public:
  Forwarding(World& world, Host& host, Scheduler::ThreadId thread, client::Context& members,
             server::ByteBudget& downloads)
      : world_(world),
        host_(host),
        thread_(thread),
        core_(members, client::Core::Mode::kEvents, this),
        forwarder_(core_, downloads) {}

  server::Forwarder& forwarder() { return forwarder_; }

  // Returns when it is next due.
  Time Step() {
    if (forwarder_.TakeNeedsPoll()) world_.tally.Add(Seen::kForwardedCommand);
    const Time began = world_.now();
    while (core_.Poll()) continue;
    forwarder_.WakeFinished();
    const Instant timer = core_.next_timer();
    Time due_at =
        timer == Instant::max() ? kNever : host_.After(std::max(timer - host_.Reading(), 0ns));
    for (Wire* wire : wires_)
      due_at = std::min(
          due_at, wire->TakeNewsOfRoom(kClientSide) ? 0ns : wire->NextNews(kClientSide, began));
    return due_at;
  }

 private:
  Status Watch(Channel& channel) override {
    wires_.emplace_back(&static_cast<WireChannel&>(channel).wire())
        ->WakeOnNews(kClientSide, thread_);
    return {};
  }
  void Forget(Channel& channel) override {
    std::erase(wires_, &static_cast<WireChannel&>(channel).wire());
  }

  World& world_;
  Host& host_;
  const Scheduler::ThreadId thread_;
  std::vector<Wire*> wires_;
  client::Core core_;
  server::Forwarder forwarder_;
};

}  // namespace leasekv::sim
