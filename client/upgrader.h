#pragma once

#include <atomic>
#include <mutex>
#include <optional>
#include <span>
#include <thread>
#include <vector>

#include "client/back_off.h"
#include "client/dialer.h"

namespace leasekv::client {

// Looks for a faster link than one that `auto` had to settle for. Each attempt dials on a thread of
// its own, so no call waits for it. Only Poll starts one, so an idle client makes none.
//
// One thread at a time may use it. A child that inherits it must neither use nor destroy it.
class Upgrader {
 public:
  static constexpr Duration kFirstPause = 200ms;
  static constexpr Duration kLongestPause = 30s;

  // `dialer` must outlive this.
  Upgrader(Dialer& dialer, Clock& clock);
  ~Upgrader();

  // Tells of the link that is now in use. An attempt that began before it is given up.
  void Follow(const Link& link);

  // A faster link that has answered a request, once there is one. It never waits.
  std::optional<Link> Poll();

  bool finished() const { return !wanted_ && !thread_.joinable(); }

  // The link comes with these buffers registered, since pinning them can take long.
  void Register(std::span<char> buffer);
  void Unregister(std::span<char> buffer, Deadline& deadline);

 private:
  void Start();
  // Returns whether a later attempt could do better than this one.
  bool Attempt(Transport to_beat);

  Dialer& dialer_;
  Clock& clock_;
  BackOff back_off_;
  Transport in_use_ = Transport::kTcp;
  bool wanted_ = false;

  enum class Outcome { kPending, kMayImprove, kFinal };
  std::atomic<Outcome> outcome_ = Outcome::kPending;
  std::atomic<bool> given_up_ = false;
  std::thread thread_;

  std::mutex mutex_;
  std::vector<std::span<char>> buffers_;
  std::optional<Link> found_;
};

}  // namespace leasekv::client
