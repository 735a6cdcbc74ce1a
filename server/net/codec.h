#pragma once

#include "common/transport/pollable.h"
#include "server/engine/execution.h"
#include "server/net/role.h"

namespace leasekv::server {

// One protocol on one connection: it turns bytes into commands, and outcomes into bytes. It also
// greets the client and learns its role. ConnectionRunner does the rest. No call waits.
class Codec {
 public:
  // Closing at once could destroy the reply that says why.
  static constexpr Duration kLingerTime = 1s;

  // What it refers to lasts until the next call of Decode or DecodePart.
  struct Request {
    proto::Command command;
    uint64_t value_size = 0;  // If it is more than the command has, the rest comes in parts.
    uint16_t id = 0;
    bool arrived_earlier = false;  // It had come when Decode last returned.
    Status refusal;                // If set, this is its outcome.
  };

  enum class Input {
    kNone,     // Nothing more until the link has news.
    kHandled,  // The codec has dealt with some input itself.
    kDelayed,  // Ask again soon.
    kRequest,
  };

  struct Part {
    std::string_view bytes;  // They last until the next call of Decode or DecodePart.
    bool is_last = false;
    std::string_view
        table;          // Of the value's pieces, with the last part, if any was put in its place.
    Status withdrawal;  // If set, the request must not run, and this is its outcome.
  };

  struct Reply {
    uint16_t id;
    const proto::Command& command;
    const Outcome& outcome;
    const Origin& origin;
    ServerTime now;  // A reading taken after the request arrived.
  };

  virtual ~Codec() = default;

  virtual Pollable& link() = 0;
  // It comes before any other call. The origin outlives the codec.
  virtual void Attach(const Origin& /*origin*/) {}
  virtual void Tick() {}  // As the runner's.
  // Whether a reply may overtake an earlier request's. If not, each Encode is for the oldest
  // request that has been deferred, or else for the last one.
  virtual bool reorders_replies() const = 0;
  // Says that Decode will be called again before the last request is answered.
  virtual void Defer() {}
  Role role() const { return role_; }

  // Whether there is room for one call of the four below.
  virtual bool HasRoom() = 0;
  // `request` comes with no refusal and no value size.
  virtual Input Decode(Request& request) = 0;
  // Takes some of the `left` bytes of a value that are still to come, if any have. They belong at
  // the start of `place`, unless that is empty, and the codec may put them there itself.
  virtual std::optional<Part> DecodePart(std::span<char> place, uint64_t left) = 0;
  // These return how many bytes of the value they have left for EncodePart.
  virtual size_t Encode(const Reply& reply) = 0;
  virtual size_t EncodePart(uint16_t id, std::string_view rest) = 0;
  virtual void Flush() = 0;
  // How many bytes of a value it may be writing to their place just now.
  virtual uint64_t bytes_arriving() const { return 0; }

  // Whether it can tell its client to send again the requests that have no answer, and does so.
  virtual bool has_goodbye() const { return false; }
  virtual void SayGoodbye() {}

  // Tells the client why, if it can. From then on Decode gives no request.
  virtual void Close(Status why) = 0;
  bool is_closing() const { return !why_closing_.ok(); }
  // Ok while the connection should go on. kUnavailable is an ordinary end.
  virtual Status StatusAt(ServerTime now) const = 0;

 protected:
  Role role_ = Role::kUser;
  Status why_closing_;
};

}  // namespace leasekv::server
