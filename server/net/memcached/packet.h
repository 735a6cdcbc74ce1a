#pragma once

// The requests of memcached's binary protocol.

#include "server/net/memcached/command_line.h"

namespace leasekv::server::memcached {

inline constexpr char kRequestMagic = '\x80';
inline constexpr char kResponseMagic = '\x81';
inline constexpr size_t kHeaderBytes = 24;

// A request's header. Its extras, key and value follow it, in that order.
struct Packet {
  // The quiet forms of an opcode, and those that return the key, have the same action.
  enum class Action : uint8_t {
    kUnknown,
    kGet,
    kGetAndTouch,
    kTouch,
    kSet,
    kAdd,
    kReplace,
    kAppend,
    kPrepend,
    kDelete,
    kIncrement,
    kDecrement,
    kFlush,
    kStats,
    // The codec answers the rest itself.
    kNoop,
    kVersion,
    kQuit,
    kListMechanisms,
    kLogIn,
    kContinueLogin,
  };

  bool is_command() const { return action != Action::kUnknown && action < Action::kNoop; }
  bool is_sasl() const { return action >= Action::kListMechanisms; }
  bool fetches() const { return action == Action::kGet || action == Action::kGetAndTouch; }
  bool counts() const { return action == Action::kIncrement || action == Action::kDecrement; }
  bool extends() const { return action == Action::kAppend || action == Action::kPrepend; }

  // Whether the body is long enough for the extras and the key.
  bool is_framed() const { return body_bytes >= uint32_t{extras_bytes} + key_bytes; }
  size_t bytes_before_value() const { return kHeaderBytes + extras_bytes + key_bytes; }
  uint32_t value_bytes() const { return body_bytes - extras_bytes - key_bytes; }
  // `input` starts with this header, and has all that comes before the value.
  std::string_view KeyIn(std::string_view input) const {
    return input.substr(kHeaderBytes + extras_bytes, key_bytes);
  }

  Action action = Action::kUnknown;
  bool is_quiet = false;  // A fetch says nothing of a miss, and any other request of a success.
  bool returns_key = false;
  bool is_valid = false;  // It is framed, and has just the parts that its opcode takes.

  uint8_t opcode = 0;
  uint8_t extras_bytes = 0;
  uint16_t key_bytes = 0;
  uint32_t body_bytes = 0;
  uint32_t opaque = 0;
  uint64_t cas = 0;
};

// Requires kHeaderBytes of input.
Packet ReadPacket(std::string_view input);

// The text command that does the same. Requires a valid command, and input as for KeyIn.
CommandLine LineOf(const Packet& packet, std::string_view input);

}  // namespace leasekv::server::memcached
