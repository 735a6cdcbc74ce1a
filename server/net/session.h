#pragma once

#include <memory>
#include <optional>
#include <string>

#include "common/transport/channel.h"
#include "server/net/adoption.h"
#include "server/net/front_end.h"
#include "server/net/lease_desk.h"
#include "server/net/parked_requests.h"
#include "server/net/transfer_watch.h"

namespace leasekv::server {

// Speaks the native protocol, over any transport.
class Session final : public FrontEnd {
 public:
  // `role` is for a client that has shown a ticket, and so sends no Hello.
  // Any thread may call `wake`, to have Serve called soon.
  Session(Service& service, std::unique_ptr<Channel> channel, std::optional<Role> role,
          std::function<void()> wake);

  Channel& link() override { return *channel_; }
  Activity Serve() override;
  void Tick() override;
  Status Verdict(ServerTime now) const override;

 private:
  enum class State {
    kGreeting,
    kReady,
    kReserving,  // Waiting for memory to upload into.
    kReceiving,  // Taking a value's parts.
    kExecuting,
    kRefused,  // The last reply is on its way.
  };

  // The rest of a reply's large value.
  struct Download {
    uint32_t id;
    std::shared_ptr<HeldValue> value;
    uint64_t bytes_left;
    TransferWatch watch;
  };

  Activity Step();
  bool FinishParked();
  bool TakeMessage();
  void Greet(std::string_view message);
  void Begin(std::string_view message);
  void BeginOperation(std::string_view body);
  void Prefetch(std::string_view body);
  void AnswerOffer();
  void AnswerAboutList(std::string_view name);
  proto::Reply BeginReply(const proto::Request& request, ServerTime now);
  void SendText(const Result<std::string>& text);
  Activity Reserve();
  bool ReceivePart();
  Activity Execute();
  void SendPart();
  void Finish();
  void Refuse(Status why);
  void SendOutcome(const proto::Request& request, Operation& operation, ServerTime now);

  Service& service_;
  Engine& engine_;
  std::unique_ptr<Channel> channel_;
  LeaseDesk leases_;
  ParkedRequests parked_;
  State state_;
  Status refusal_;
  Role role_;
  uint64_t list_id_ = proto::kAloneList;
  ServerTime give_up_at_;  // On the hello, or on a refusal being read.
  TransferWatch transfer_;

  proto::Request request_;
  std::optional<Operation> operation_;
  uint64_t bytes_left_ = 0;
  std::string upload_key_;
  std::string small_value_;
  std::optional<Download> download_;
  std::optional<Adoption> adoption_;
};

}  // namespace leasekv::server
