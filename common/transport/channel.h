#pragma once

#include <cstdint>
#include <functional>
#include <optional>
#include <span>
#include <string_view>

#include "common/clock.h"
#include "common/fd.h"
#include "common/result.h"
#include "common/transport/pollable.h"
#include "common/transport/yielder.h"

namespace leasekv {

// Every transport puts a 4-byte length before a message; together they fill 16 KiB.
using MessageLength = uint32_t;
inline constexpr size_t kMaxFrameBytes = 16384;
inline constexpr size_t kMaxMessageBytes = kMaxFrameBytes - sizeof(MessageLength);

// One system call sends at most this much of a large value, so that it holds up no other for long.
inline constexpr size_t kMaxBurstBytes = 16 * kMaxFrameBytes;

// One READ of the peer's memory at `offset`. Its first bytes fill `head`, the rest `tail`.
struct RemoteRead {
  uint64_t offset = 0;
  std::span<char> head;
  std::span<char> tail;
};

// Memory that the peer may READ.
struct RemoteRegion {
  static constexpr uint32_t kOwnerPulls = 1;  // The server that offers it accepts a pull.

  uint64_t address = 0;
  uint64_t size = 0;
  uint32_t key = 0;
  uint32_t flags = 0;
};

// How many bytes of some READs, counted in their order, have been asked for and have arrived.
struct ReadProgress {
  uint64_t asked = 0;
  uint64_t arrived = 0;
};

// One end of a connection: ordered messages both ways, and on a client READs of the server's
// memory. One thread at a time. Only the calls that take a time may block.
//
// A failure is final and is kept in status(). Messages that came before it can still be received.
class Channel : public Pollable {
 public:
  const Status& status() const { return status_; }

  // Whether a message of any size can be sent now.
  virtual bool HasRoom() = 0;

  // Queues `head` and `body` as one message. Requires HasRoom. Flush gets it under way.
  virtual void Send(std::string_view head, std::string_view body) = 0;
  // Sends a first part of `bytes`, in one or more messages that each begin with `head`. Returns the
  // size of that part. Requires HasRoom.
  virtual size_t SendParts(std::string_view head, std::string_view bytes);
  virtual void Flush() = 0;

  virtual bool HasInput() = 0;

  // Whether the next message is known to have come no later than the last one was received.
  virtual bool HasEarlierInput() { return false; }
  // The next message, if any. The peer cannot change it. It is valid until the next Receive.
  virtual std::optional<std::string_view> Receive() = 0;
  // The same, but it may save a copy, and the peer may then change the bytes at any time.
  virtual std::optional<std::string_view> ReceiveInPlace() { return Receive(); }

  // The size of the peer's memory that READs reach. Zero when the transport has no READs.
  virtual uint64_t readable_bytes() const { return 0; }

  // Starts READs, in place of any that are under way. They must lie within readable_bytes, and last
  // until PollReads has returned true. A READ is no snapshot: its bytes are fetched in any order
  // while the peer writes.
  virtual void StartReads(std::span<const RemoteRead> /*reads*/) {}
  // Whether they have all arrived.
  virtual bool PollReads() { return true; }
  virtual ReadProgress read_progress() const { return {}; }  // As of the last PollReads.
  // Both steps, and the wait between them. False if the channel has failed, as it has if time ran
  // out.
  bool Read(std::span<const RemoteRead> reads, Deadline& deadline);

  // Whether StartReads copies the bytes at once, so that reading in small parts costs nothing.
  virtual bool reads_by_copying() const { return false; }

  // On such a channel, starts to bring in what a Read is likely to ask for.
  virtual void Anticipate(uint64_t /*offset*/, size_t /*size*/) const {}

  // Of this end's link, in Gb/s. Zero if it is unknown.
  virtual double rate() const { return 0; }

  // Lets a card move long bodies and tails in this memory directly. It may use them until their
  // reply has come or the channel is destroyed.
  // Channels of one client that are given the same `id` share the work.
  virtual Status Register(std::span<char> /*memory*/, uint64_t /*id*/) { return {}; }
  virtual void Unregister(std::span<char> /*memory*/) {}
  // Waits until the card has finished with registered memory. False if time ran out first.
  virtual bool Quiesce(Deadline& /*deadline*/) { return true; }

  // A pull is the server's READ of a value in a client's registered memory. The client's Expose
  // says where that is, if a pull is possible. The server's StartPull is then like StartReads, and
  // returns false if it is not. The card may use both ends' memory until the pull has arrived, or
  // its channel there is destroyed.
  virtual std::optional<RemoteRegion> Expose(std::string_view /*bytes*/) const { return {}; }
  virtual bool StartPull(const RemoteRegion& /*from*/, std::span<char> /*into*/) { return false; }

  // Returns on input, on room if `for_room`, when READs arrive, on failure, or at the deadline.
  virtual void Wait(bool for_room, Deadline& deadline);

  // Like Wait for input, but does not spin, and also returns when the eventfd `bell` is rung.
  virtual void Doze(Duration longest, const Fd& bell);

  // Learns of a peer that has closed the connection. Takes a system call.
  virtual void CheckPeer();

 protected:
  // Keeps the first failure: it is the cause.
  void Fail(Status status);
  void FailClosed();
  void FailBadLength(size_t length);

  // Spins, then sleeps, until `ready`, a failure or the deadline.
  void WaitUntil(const std::function<bool()>& ready, Deadline& deadline);

 private:
  void Sleep(Duration longest, int bell = -1);

  Status status_;
  Yielder yielder_;
};

}  // namespace leasekv
