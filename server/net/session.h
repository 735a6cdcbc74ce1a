#pragma once

#include <atomic>
#include <memory>
#include <optional>
#include <string>

#include "common/transport/channel.h"
#include "server/engine/engine.h"
#include "server/net/lease_desk.h"
#include "server/net/parked_writes.h"

namespace leasekv::server {

// What a server's sessions share. Only the count changes while they run.
struct Service {
  explicit Service(Engine& served) : engine(served), welcome{.geometry = served.geometry()} {}

  Engine& engine;
  std::string auth_token;  // Empty admits anyone.
  proto::Welcome welcome;
  std::string why_no_rdma;
  mutable std::atomic<size_t> sessions = 0;
};

// Speaks the native protocol with one client, over any transport.
//
// It takes a request only when there is room for the reply, so a client that does not read its
// replies stops being served and costs no more memory.
class Session {
 public:
  static constexpr Duration kHandshakeTime = 5s;
  // A transfer pins memory, so it must not pause this long, nor fall below this rate.
  static constexpr Duration kTransferStallTime = 3s;
  static constexpr Duration kShortestStallTime = 1s;
  static constexpr uint64_t kMinTransferBytesPerSecond = kMiB;

  enum class Activity {
    kIdle,     // Nothing to do until the channel has news.
    kBusy,     // Did some work, and may have more.
    kWaiting,  // The engine is not ready. Serve again soon.
  };

  // `accepted` is for a client that has shown a ticket, and so sends no Hello.
  // Any thread may call `wake`, to have Serve called soon.
  Session(const Service& service, std::unique_ptr<Channel> channel, bool accepted,
          std::function<void()> wake);
  ~Session();

  Channel& channel() { return *channel_; }

  // Does a bounded amount of work.
  Activity Serve();

  // Ok while the session should go on.
  Status Verdict(ServerTime now) const;

 private:
  enum class State {
    kGreeting,
    kReady,
    kReserving,  // Waiting for memory to upload into.
    kReceiving,  // Taking a value's parts.
    kExecuting,
    kSending,  // Giving a value's parts.
    kRefused,  // The last reply is on its way.
  };

  Activity Step();
  bool FinishParkedWrite();
  bool TakeMessage();
  void Greet(std::string_view message);
  void Begin(std::string_view message);
  void BeginOperation(std::string_view body);
  void Prefetch(std::string_view body);
  void SendStats();
  Activity Reserve();
  void ReceivePart(std::string_view message);
  Activity Execute();
  void SendPart();
  void StartTransfer(State state, uint64_t bytes);
  void NoteTransferProgress();
  void Finish();
  void Refuse(Status why);
  void SendOutcome(const proto::Request& request, const Operation& operation, ServerTime now);

  const Service& service_;
  Engine& engine_;
  std::unique_ptr<Channel> channel_;
  LeaseDesk leases_;
  ParkedWrites parked_;
  State state_;
  Status refusal_;
  ServerTime give_up_at_;
  ServerTime transfer_ends_by_;
  ServerTime waiting_since_ = proto::kNever;
  Duration stall_time_{0};

  proto::Request request_;
  std::optional<Operation> operation_;
  uint64_t bytes_left_ = 0;
  std::string upload_key_;
  std::string small_value_;
};

}  // namespace leasekv::server
