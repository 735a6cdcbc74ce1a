#pragma once

#include <array>
#include <deque>
#include <optional>
#include <string>

#include "tests/sim/world.h"

namespace leasekv::sim {

enum Side : uint8_t { kClientSide, kServerSide };
inline Side Opposite(Side side) { return side == kClientSide ? kServerSide : kClientSide; }

// The server's memory as READs find it.
struct ServedMemory {
  std::string_view bytes;
  bool mid_write = false;
  bool server_dead = false;
};

// The way from one client thread to the server, which its connections take one after another.
struct Route {
  std::array<Time, 2> blocked_until{};  // By the receiving side.
  Time troubled_until{0};               // By anything that may slow a call down.

  void Block(Side towards, Time until) {
    blocked_until[towards] = std::max(blocked_until[towards], until);
    NoteTrouble(until);
  }
  void NoteTrouble(Time until) { troubled_until = std::max(troubled_until, until); }
  Time open_at() const { return std::max(blocked_until[0], blocked_until[1]); }
};

// A reliable connection: messages arrive in order and unharmed, however late, until it breaks.
// Nothing here blocks.
class Wire {
 public:
  Wire(World& world, Route& route) : world_(world), route_(route) {}

  Route& route() const { return route_; }
  bool broken() const { return broken_; }
  bool HealthySince(Time time) const {
    return !broken_ && !dropped_by_server_ && route_.troubled_until < time;
  }

  bool HasRoom(Side side) const { return ends_[Opposite(side)].inbox.size() < world_.plan.window; }
  void Send(Side side, std::string message);
  void Flush(Side side);
  bool HasInput(Side side) const;
  std::string Receive(Side side);
  bool KnowsOfEnd(Side side) const { return ends_[side].learns_of_end_at <= world_.now(); }

  // The first time after `after` at which a message, or word of the end, reaches `side`.
  Time NextNews(Side side, Time after) const;
  bool TakeNewsOfRoom(Side side) { return std::exchange(ends_[side].room_freed, false); }
  void WakeOnNews(Side side, Scheduler::ThreadId thread) { ends_[side].reader = thread; }

  // In order: what was flushed still arrives.
  void Close(Side side);

  // Loses what is under way. Each side learns of it at once, later or never.
  void Break();
  void LearnOfEnd(Side side, Time time);

  // The time for one trip.
  Duration DrawDelay();

 private:
  struct Message {
    std::string bytes;
    Time arrives_at = kNever;
  };
  struct End {
    std::deque<Message> inbox;
    size_t unflushed = 0;  // The last of the inbox.
    Time last_arrival{0};
    Time learns_of_end_at = kNever;
    bool room_freed = false;
    std::optional<Scheduler::ThreadId> reader;
  };

  Time ArrivalOf(const Message& message, Side side) const {
    return std::max(message.arrives_at, route_.blocked_until[side]);
  }
  void MaybeOvertake(Message& ahead, Message& behind);
  void Wake(Side side, Time time);

  World& world_;
  Route& route_;
  std::array<End, 2> ends_;
  bool broken_ = false;
  bool dropped_by_server_ = false;
};

}  // namespace leasekv::sim
