#pragma once

#include <algorithm>
#include <list>
#include <unordered_map>

#include "proto/server_time.h"

namespace leasekv::server {

// The connections that wait for the engine. Some waits end with no event, as when a lease runs out,
// so the connections are retried in turn: a few at a time, so that thousands cannot stall the
// worker.
template <typename Connection>
class WaitList {
 public:
  static constexpr size_t kMostAtOnce = 64;
  static constexpr Duration kPauseForEach = 10us;  // Several times the cost of a try.

  bool empty() const { return queue_.empty(); }

  // Requires that `connection` is not in the list.
  void Add(Connection* connection) {
    places_[connection] = queue_.insert(queue_.end(), connection);
  }

  void Remove(Connection* connection) {
    if (const auto place = places_.extract(connection)) queue_.erase(place.mapped());
  }

  // Removes the connections that are due for a retry, and passes each to `retry`.
  template <typename Retry>
  void TakeDue(proto::ServerTime now, Retry retry) {
    if (empty() || now < next_turn_) return;
    next_turn_ = now;
    for (size_t left = std::min(queue_.size(), kMostAtOnce); left > 0; --left) {
      Connection* connection = queue_.front();
      Remove(connection);
      retry(*connection);
      next_turn_ += kPauseForEach;
    }
  }

 private:
  std::list<Connection*> queue_;
  std::unordered_map<Connection*, typename std::list<Connection*>::iterator> places_;
  proto::ServerTime next_turn_;
};

}  // namespace leasekv::server
