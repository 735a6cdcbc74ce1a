#pragma once

#include <poll.h>

#include <array>

namespace leasekv {

// Where a peer last ran. One on this core cannot answer until we yield, and yielding to one
// elsewhere only makes us late. The nearest comes first.
enum class PeerPlace { kThisCore, kUnknown, kOtherCore };

// A connection, as a thread that waits on many sees it.
class Pollable {
 public:
  virtual ~Pollable() = default;

  // To sleep: Arm, look for work once more, wait for an event on `descriptors`, and Wake.
  // An unused slot has a negative descriptor.
  virtual std::array<pollfd, 2> descriptors() const = 0;
  virtual void Arm() {}
  virtual void Wake(bool hung_up) = 0;

  // Whether new input shows without a Wake, so that spinning on it pays.
  virtual bool spins() const { return true; }
  virtual PeerPlace peer_place() const { return PeerPlace::kUnknown; }

  // Makes a peer whose host has vanished show up as a failure, some time later.
  virtual void Probe() {}
};

}  // namespace leasekv
