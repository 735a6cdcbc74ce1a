#pragma once

#include <poll.h>

#include <array>

namespace leasekv {

// Where a peer last ran, nearest first. A peer on this core cannot answer until we yield, whereas
// yielding for a peer on another core only delays us.
enum class PeerPlace { kThisCore, kUnknown, kOtherCore };

// The interface through which one thread waits on many connections.
class Pollable {
 public:
  virtual ~Pollable() = default;

  // To sleep: Arm, look for work once more, wait for an event on `descriptors`, and Wake.
  // An unused slot has a negative descriptor.
  virtual std::array<pollfd, 2> descriptors() const = 0;
  virtual void Arm() {}
  virtual void Wake(bool hung_up) = 0;

  // Whether new input becomes visible without a Wake, so that busy polling is useful.
  virtual bool spins() const { return true; }
  virtual PeerPlace peer_place() const { return PeerPlace::kUnknown; }

  // Makes a peer whose host has vanished show up as a failure, some time later.
  virtual void Probe() {}

  // Whether destroying it may take milliseconds, as it does for a card's queue pair.
  virtual bool is_slow_to_close() const { return false; }
};

}  // namespace leasekv
