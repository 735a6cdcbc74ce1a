#pragma once

#include <memory>

#include "client/core/dialer.h"
#include "tests/sim/server_process.h"

namespace leasekv::sim {

// One client thread's means of reaching the server, and what can be done to it.
class Line {
 public:
  Line(World& world, Host& host, ServerLives& servers, Transport transport)
      : world_(world), host_(host), servers_(servers), transport_(transport) {}

  std::unique_ptr<client::Dialer> NewDialer(Port port = Port::kNative);

  void Stall(Side towards, Time until) { route_.Block(towards, until); }
  void Partition(Time until);
  void Break();
  void Unplug();  // For good, and the client knows at once.

  // Whether nothing but other clients can have held up a call that began at `time`.
  bool HealthySince(Time time) const;

 private:
  class Dialer;

  Result<client::Link> Dial(Port port, Deadline& deadline);

  World& world_;
  Host& host_;
  ServerLives& servers_;
  const Transport transport_;
  Route route_;
  std::shared_ptr<Wire> wire_;  // The latest.
  bool unplugged_ = false;
};

}  // namespace leasekv::sim
