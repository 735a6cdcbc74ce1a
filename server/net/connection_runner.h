#pragma once

#include "server/net/codec.h"
#include "server/net/control_commands.h"
#include "server/net/forwarder.h"
#include "server/net/ordered_requests.h"
#include "server/net/parked_requests.h"
#include "server/net/transfer_watch.h"

namespace leasekv::server {

// Runs one connection's commands, whatever its protocol: their permissions, their order, their
// waits, their large values, and their way to another member.
//
// It takes a request only when there is room for the reply, so a client that does not read its
// replies stops being served and costs no more memory.
class ConnectionRunner {
 public:
  enum class Activity {
    kIdle,     // Nothing to do until the link has news, or `wake` is called.
    kBusy,     // Did some work, and may have more.
    kWaiting,  // The engine is not ready. Serve again soon.
  };

  // Any thread may call `wake`, to have Serve called soon. `forwarder` is for a member's clients
  // that do not know the cluster's map. The others are told to look elsewhere.
  ConnectionRunner(Service& service, std::unique_ptr<Codec> codec, std::function<void()> wake,
                   Forwarder* forwarder = nullptr);
  ~ConnectionRunner();

  // After this, `wake` is not called, and another thread may destroy the runner.
  void StopWaking();

  // For a server that stops: has the connection end soon, with no write left in doubt.
  void BeginClosing() { is_closing_ = true; }

  Pollable& link() { return codec_->link(); }

  // Does a bounded amount of work.
  Activity Serve();
  // Whether that ended with nothing left to do, although it may have been kBusy.
  bool is_drained() const { return is_drained_; }

  // Whether it may hold memory that other connections are waiting for.
  bool has_transfer() const { return current_ || download_; }

  // Called a few times a second, whether or not there is work.
  void Tick();

  // Ok while the connection should go on. kUnavailable is an ordinary end.
  Status StatusAt(ServerTime now) const;

 private:
  // Of the current request.
  enum class State {
    kDecoding,      // There is none.
    kAwaitingTurn,  // The ordered requests before it must be answered first.
    kReserving,     // It waits for memory to upload its value into.
    kReceiving,
    kExecuting,
    kForwarding,
  };

  // The rest of a reply's value.
  struct Download {
    uint16_t id;
    Outcome outcome;
    size_t bytes_left;
    TransferWatch watch;
  };

  Activity Step();
  bool RefusesRequests() const {
    return is_closing_ && codec_->has_goodbye() && !control_.is_handover();
  }
  bool TrySayGoodbye();
  bool SendRecalls();
  bool FinishParked();
  bool FinishOrdered();
  bool Advance(OrderedRequests::Entry& entry);
  Activity Decode();
  Activity Begin();
  Activity RunControl(Codec::Request& request);
  Status BeginFlush();
  Activity Reserve();
  Activity Receive();
  Activity Execute();
  bool TryDefer(Progress progress);
  bool GoesElsewhere(const Execution& done) const {
    return forwarder_ != nullptr && done.outcome.status.code() == proto::kMoved;
  }
  Activity Forward();
  void Answer(uint16_t id, const proto::Command& command, Outcome& outcome, ServerTime now);
  void SendPart();
  void CountTransfer(size_t bytes);
  void Finish();

  Service& service_;
  Engine& engine_;
  std::unique_ptr<Codec> codec_;
  Forwarder* const forwarder_;
  Origin origin_;
  ControlCommands control_{service_, origin_};
  // The requests that wait while later ones go on. The codec determines which of the two it uses.
  ParkedRequests parked_;
  OrderedRequests ordered_{service_.ordered_requests};

  State state_ = State::kDecoding;
  Codec::Request request_;
  proto::Modifiers limited_;  // For a request that joins the ordered reads.
  std::optional<Execution> current_;
  std::unique_ptr<Forwarder::Pending> forwarded_;
  uint64_t bytes_left_ = 0;
  TransferWatch transfer_;
  std::optional<Download> download_;
  std::string spare_buffer_;           // Spares each small value an allocation.
  std::optional<ServerTime> reading_;  // Requests that had all arrived before it share it.
  size_t bytes_this_turn_ = 0;
  bool parked_are_waiting_ = false;  // So they need no other look in this turn.
  bool has_had_its_turn_ = false;
  bool is_drained_ = false;
  bool is_closing_ = false;
  std::optional<ServerTime> close_at_;
};

}  // namespace leasekv::server
