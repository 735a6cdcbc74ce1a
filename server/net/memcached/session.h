#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "common/transport/tcp_stream.h"
#include "server/net/front_end.h"
#include "server/net/memcached/forwarder.h"
#include "server/net/memcached/rules.h"
#include "server/net/service.h"
#include "server/net/transfer_watch.h"

namespace leasekv::server::memcached {

// Speaks memcached's text and meta protocol, one command at a time.
class Session final : public FrontEnd {
 public:
  // Any thread may call `wake`, to have Serve called soon.
  Session(Service& service, Fd socket, std::function<void()> wake, Forwarder::Watch watch);
  ~Session() override { mailbox_->Close(); }

  Pollable& link() override { return stream_; }
  Activity Serve() override;
  void Tick() override;
  Status Verdict(ServerTime now) const override;

 private:
  enum class State {
    kLogin,
    kLine,
    kKeys,       // Within the line of a get, which may be of any length.
    kValue,      // Waiting for all of a small value.
    kReserving,  // Waiting for memory to upload a large one into.
    kReceiving,
    kSkipping,  // The data block of a command that has been refused.
    kExecuting,
    kForwarding,
    kSending,    // A large value.
    kClosing,    // The last replies are on their way.
    kLingering,  // They are with the kernel, and input is dropped until the client leaves.
  };

  Activity Step();
  Activity AwaitInput();
  Activity TakeLine();
  Activity RefuseBinary();
  void Begin();
  void BeginFlush();
  void BeginOperation(std::string_view key);
  Activity TakeKey();
  void PrefetchKeys();
  Activity TakeValue();
  Activity Reserve();
  Activity Receive();
  Activity Execute();
  void SendPart();
  Activity Close();
  std::string_view TakeData();
  void Answer(std::string_view line);
  void Finish();
  Activity BeginClosing(Status why);

  // In session_login.cc.
  Activity TakeLogin();
  bool MayLogIn() const;
  bool SetsLoginKey() const;
  std::optional<Activity> TakeLaterLogin();
  void KeepLoginKey(std::string_view key);
  Activity Admit(Role role);
  Activity RefuseLogin(std::string_view line);
  Status LoginVerdict(ServerTime now) const;

  // In session_forwarding.cc.
  void AcceptForwarded();
  void OnMoved(ServerTime now);
  void RefuseToForward(ServerTime now);
  void BeginForwarding(Forwarder::Errand errand, ServerTime now);
  Activity Forward();

  Service& service_;
  Engine& engine_;
  const bool peer_is_local_;
  TcpStream stream_;
  const std::shared_ptr<Mailbox> mailbox_;
  State state_ = State::kLogin;
  Role role_ = Role::kUser;
  const ServerTime log_in_by_;
  std::vector<std::string> login_keys_;  // Of the latest sets that were logins.
  ServerTime next_guess_at_ = engine_.Now();
  bool first_line_ = true;
  TransferWatch transfer_;
  Status why_closing_;
  ServerTime linger_until_;

  std::string line_;  // A copy, for a command that has to read on.
  std::string decoded_key_;
  Command command_;
  size_t keys_prefetched_ = 0;
  std::optional<Operation> operation_;
  Findings findings_;
  uint64_t bytes_left_ = 0;
  std::string small_value_;

  // In a cluster.
  std::optional<Forwarder> forwarder_;
  std::string line_to_forward_;           // Of a get, what comes before its keys.
  std::optional<uint64_t> forwarded_at_;  // The epoch of the member that this command came from.
  std::unique_ptr<Image> forwarded_value_;
  bool was_forwarding_ = false;
};

}  // namespace leasekv::server::memcached
