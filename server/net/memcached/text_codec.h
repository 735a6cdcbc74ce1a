#pragma once

#include <deque>

#include "server/net/memcached/dialect.h"
#include "server/net/memcached/key_dump.h"

namespace leasekv::server::memcached {

// memcached's text and meta protocol.
class TextCodec final : public Dialect {
 public:
  using Dialect::Dialect;

  void Defer() override;
  Input Decode(Request& request) override;
  std::optional<Codec::Part> DecodePart(uint64_t left) override;
  size_t Encode(const Outcome& outcome) override;
  size_t EncodePart(std::string_view rest) override;
  bool holds_replies() const override;
  Input RefuseLogin(std::string_view line) override;

 private:
  // What the next input is.
  enum class State {
    kLine,
    kKeys,   // The rest of the line of a get, which may be of any length.
    kValue,  // A small value, which is taken whole.
  };

  // A command that is still to be answered. If its verb is kReply, the codec answers it itself.
  struct Deferred {
    CommandLine line;
    uint64_t line_number;
    std::string text;  // What `line` refers to.
  };

  bool MustAwaitDeferred() const;
  void EndReply();

  Input TakeLine(Request& request);
  Input Begin(Request& request);
  Input TakeKey(Request& request);
  Input PrefetchKeys(Request& request);
  Input TakeValue(Request& request);
  Status TakeDataEnd();
  void SkipData();
  void Answer(std::string_view line);
  Input CloseFor(Status why) override;

  // In text_codec_login.cc.
  Input TakeLogin();
  bool MayLogIn() const;
  bool SetsLoginKey() const;
  std::optional<Input> TakeLaterLogin();
  void KeepLoginKey(std::string_view key);

  State state_ = State::kLine;
  bool first_line_ = true;
  std::vector<std::string> login_keys_;  // Of the latest sets that were logins.

  std::deque<Deferred> deferred_;
  Status deferred_close_;
  uint64_t first_unsent_line_ = 0;  // If a deferred reply is the first in the stream's buffer.

  CommandLine line_;
  uint64_t line_number_ = 0;
  std::string line_text_;  // A copy, for a command that has to read on.
  std::string decoded_key_;
  proto::Command command_;  // What the line asks for.
  std::optional<KeyDump> dump_;
};

}  // namespace leasekv::server::memcached
