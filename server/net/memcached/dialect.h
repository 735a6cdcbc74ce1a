#pragma once

#include "server/net/memcached/command_line.h"
#include "server/net/memcached/port_codec.h"

namespace leasekv::server::memcached {

// One of the protocols that a PortCodec speaks. Its calls mean what those of a Codec do.
class Dialect {
 public:
  using Input = Codec::Input;
  using Request = Codec::Request;

  Dialect(PortCodec& port, Service& service, TcpStream& stream)
      : port_(port), service_(service), stream_(stream) {}
  virtual ~Dialect() = default;

  virtual void Defer() = 0;
  virtual Input Decode(Request& request) = 0;
  virtual std::optional<Codec::Part> DecodePart(uint64_t left) = 0;
  virtual size_t Encode(const Outcome& outcome) = 0;
  virtual size_t EncodePart(std::string_view rest) = 0;
  // Whether what it has written should wait for the replies that follow.
  virtual bool holds_replies() const { return false; }

  // Answers with one of the errors in login.h, and closes.
  virtual Input RefuseLogin(std::string_view line) = 0;

 protected:
  // A longer value is streamed.
  static constexpr size_t kMaxSmallValueBytes = proto::kMaxRequestBody;

  // Closes once the deferred commands have their replies.
  virtual Input CloseFor(Status why) = 0;

  // A client may end its output and still wait for the replies, as netcat does.
  Input AwaitInput() {
    const std::optional<Input> input = port_.ReadMore();
    return input ? *input : CloseFor(Status(Code::kUnavailable));
  }

  // What DecodePart gives when it needs more input.
  std::optional<Codec::Part> AwaitPart() {
    return AwaitInput() == Input::kNone ? std::nullopt : std::optional(Codec::Part{});
  }

  std::string_view TakeInput(uint64_t most) {
    const std::string_view bytes = stream_.input().substr(0, most);
    stream_.Consume(bytes.size());
    return bytes;
  }

  // Drops some of `bytes_to_skip_`.
  Input Skip() {
    if (stream_.input().empty()) return AwaitInput();
    bytes_to_skip_ -= TakeInput(bytes_to_skip_).size();
    return Input::kHandled;
  }

  // For a store whose value is streamed. Returns false if the value is over the limit: the command
  // is then refused before it has come, and the caller must skip it.
  bool ExpectValue(uint64_t size, Request& request) {
    if (size > kMaxItemBytes) {
      modifiers_.switches |= proto::kValueOmitted;
      return false;
    }
    request.value_size = size;
    return true;
  }

  // Announces the keys that `next_key` gives, up to an empty one, and counts them.
  template <typename NextKey>
  Input Prefetch(Request& request, NextKey next_key) {
    for (std::string_view key;
         keys_prefetched_ < key_hashes_.size() && !(key = next_key()).empty();)
      key_hashes_[keys_prefetched_++] = service_.welcome.geometry.HashKey(key);
    request.command = {.op = proto::Op::kPrefetch,
                       .value = BytesOfAll(std::span(key_hashes_).first(keys_prefetched_))};
    return Input::kRequest;
  }

  PortCodec& port_;
  Service& service_;
  TcpStream& stream_;
  proto::Modifiers modifiers_;  // Of the last request.
  uint64_t bytes_to_skip_ = 0;  // The value of a command that has been refused.
  size_t keys_prefetched_ = 0;  // Less those that have been asked for since.

 private:
  std::array<uint64_t, proto::kMaxPrefetchKeys> key_hashes_{};
};

}  // namespace leasekv::server::memcached
