#pragma once

#include <deque>

#include "server/net/redis/commands.h"
#include "server/net/stream_codec.h"
#include "server/net/transfer_watch.h"

namespace leasekv::server::redis {

// Redis's protocol, RESP2 and RESP3.
//
// A command of one step is a request like any other, and may be deferred while later ones go on.
// Any other waits for those, and then runs alone.
class RespCodec final : public StreamCodec {
 public:
  RespCodec(Service& service, Fd socket, std::string address);

  void Attach(const Origin& origin) override;
  void Tick() override;

  void Defer() override;
  bool HasRoom() override;
  Input Decode(Request& request) override;
  std::optional<Part> DecodePart(std::span<char> place, uint64_t left) override;
  size_t Encode(const Reply& reply) override;
  size_t EncodePart(uint16_t id, std::string_view rest) override;

  Status StatusAt(ServerTime now) const override;

 private:
  Input Step(Request& request);
  Input TakeCommand(Request& request);
  bool Prefetch(Request& request);
  Input AwaitInput();
  Input Dispatch(Request& request);
  Input Reject(const CommandInfo* info, const Status& why);
  Input Enqueue(const CommandInfo& info, Arguments arguments);
  Input Plan(const CommandInfo& info, Planned& plan, Request& request);
  Input Ask(const proto::Command& command, Request& request);
  void Resume(std::coroutine_handle<> task);
  void SendKept();
  void ChargeHeap();
  void CheckPace(ServerTime now);

  Parser parser_;
  Session session_;
  std::optional<Parser::Result> parsed_;  // It has yet to be acted on.
  std::optional<Task> task_;              // The command that runs alone.
  std::optional<Answer> asked_;           // For the last request, unless that is the task's.
  std::deque<Answer> deferred_;
  std::array<uint64_t, proto::kMaxPrefetchKeys> key_hashes_{};
  size_t commands_prefetched_ = 0;
  bool must_await_deferred_ = false;
  std::string_view unsent_value_;  // Of a request that goes to the runner in parts.
  size_t bytes_after_slice_ = 0;   // Of a value that is being sent in parts.

  std::shared_ptr<Mailbox> mailbox_;
  int ticks_without_room_ = 0;
  bool awaits_server_ = false;  // For an outcome, or for memory.
  size_t bytes_moved_ = 0;      // Either way, since `pace_kept_at_`.
  ServerTime pace_kept_at_;
  bool is_too_slow_ = false;
  ServerTime log_in_by_;
};

}  // namespace leasekv::server::redis
