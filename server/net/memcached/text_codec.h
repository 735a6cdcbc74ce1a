#pragma once

#include <deque>

#include "server/net/memcached/command_line.h"
#include "server/net/stream_codec.h"

namespace leasekv::server::memcached {

// memcached's text and meta protocol.
class TextCodec final : public StreamCodec {
 public:
  TextCodec(Service& service, Fd socket);

  void Defer() override;
  Input Decode(Request& request) override;
  std::optional<Part> DecodePart(std::span<char> place, uint64_t left) override;
  size_t Encode(const Reply& reply) override;
  size_t EncodePart(uint16_t id, std::string_view rest) override;
  void Flush() override;
  Status StatusAt(ServerTime now) const override;

 private:
  // What the next input is.
  enum class State {
    kLogin,
    kLine,
    kKeys,      // The rest of the line of a get, which may be of any length.
    kValue,     // A small value, which is taken whole.
    kSkipping,  // The data block of a command that has been refused.
  };

  // A command that is still to be answered. If its verb is kReply, the codec answers it itself.
  struct Deferred {
    CommandLine line;
    uint64_t line_number;
    std::string text;  // What `line` refers to.
  };

  bool MustAwaitDeferred() const;
  void EndReply();

  Input AwaitInput();
  Input TakeLine(Request& request);
  Input Begin(Request& request);
  Input TakeKey(Request& request);
  Input Prefetch(Request& request);
  Input TakeValue(Request& request);
  Status TakeDataEnd();
  Input Skip();
  void SkipData();
  void Answer(std::string_view line);
  Input CloseFor(Status why);
  Input RefuseBinary();

  // In text_codec_login.cc.
  Input TakeLogin();
  bool MayLogIn() const;
  bool SetsLoginKey() const;
  std::optional<Input> TakeLaterLogin();
  void KeepLoginKey(std::string_view key);
  Input Admit(Role role);
  Input RefuseLogin(std::string_view line);
  Status LoginStatusAt(ServerTime now) const;

  State state_ = State::kLogin;
  bool first_line_ = true;
  ServerTime give_up_at_;                // On a login.
  std::vector<std::string> login_keys_;  // Of the latest sets that were logins.
  ServerTime next_guess_at_;

  std::deque<Deferred> deferred_;
  Status deferred_close_;
  uint64_t first_unsent_line_ = 0;  // If a deferred reply is the first in the stream's buffer.

  CommandLine line_;
  uint64_t line_number_ = 0;
  std::string line_text_;  // A copy, for a command that has to read on.
  std::string decoded_key_;
  proto::Command command_;  // What the line asks for.
  proto::Modifiers modifiers_;
  std::array<uint64_t, proto::kMaxPrefetchKeys> key_hashes_{};
  size_t keys_prefetched_ = 0;
  uint64_t bytes_to_skip_ = 0;
};

}  // namespace leasekv::server::memcached
