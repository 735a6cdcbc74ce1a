#include "tests/sim/line.h"

#include "tests/sim/wire_channel.h"

namespace leasekv::sim {

class Line::Dialer final : public client::Dialer {
 public:
  Dialer(Line& line, Port port) : line_(line), port_(port) {}
  Result<client::Link> Dial(Deadline& deadline) override { return line_.Dial(port_, deadline); }

 private:
  Line& line_;
  const Port port_;
};

std::unique_ptr<client::Dialer> Line::NewDialer(Port port) {
  return std::make_unique<Dialer>(*this, port);
}

Result<client::Link> Line::Dial(Port port, Deadline& deadline) {
  world_.scheduler.SleepFor(world_.dice.UpTo(world_.plan.latency));
  while (world_.now() < route_.open_at()) {
    const Duration remaining = deadline.Remaining();
    if (remaining <= 0ns) return Error(Code::kUnavailable, "no route to the server");
    world_.scheduler.SleepUntil(std::min(route_.open_at(), host_.After(remaining)));
  }
  route_.NoteTrouble(world_.now());
  ServerProcess& server = servers_.back();
  if (unplugged_ || !server.running()) return Error(Code::kUnavailable, "connection refused");
  world_.Trace(host_.name(), ": thread ", world_.scheduler.current(), " connects");
  // Another thread may dial while this one is paused in Accept.
  const std::shared_ptr<Wire> wire = wire_ = std::make_shared<Wire>(world_, route_);
  server.Accept(wire, port);
  const ServedMemory* memory = transport_ == Transport::kTcp ? nullptr : &server.memory();
  return client::Link{std::make_unique<WireChannel>(world_, host_, wire, kClientSide, memory,
                                                    transport_ == Transport::kShm),
                      server.geometry(), transport_};
}

void Line::Partition(Time until) {
  Stall(kClientSide, until);
  Stall(kServerSide, until);
}

void Line::Break() {
  if (wire_) wire_->Break();
}

void Line::Unplug() {
  unplugged_ = true;
  Break();
  if (wire_) wire_->LearnOfEnd(kClientSide, world_.now());
}

bool Line::HealthySince(Time time) const {
  return wire_ && wire_->HealthySince(time) && host_.RanFreelySince(time) &&
         servers_.back().AnsweredFreelySince(time);
}

}  // namespace leasekv::sim
