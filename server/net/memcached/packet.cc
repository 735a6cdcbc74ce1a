#include "server/net/memcached/packet.h"

#include "server/net/memcached/words.h"

namespace leasekv::server::memcached {
namespace {

using Action = Packet::Action;

struct Opcode {
  Action action = Action::kUnknown;
  bool is_quiet = false;
  bool returns_key = false;
};

constexpr std::array<Opcode, 256> kOpcodes = [] {
  std::array<Opcode, 256> all{};
  const auto pair = [&all](Action action, int loud, int quiet, bool returns_key = false) {
    all[loud] = {action, false, returns_key};
    all[quiet] = {action, true, returns_key};
  };
  pair(Action::kGet, 0x00, 0x09);
  pair(Action::kGet, 0x0c, 0x0d, /*returns_key=*/true);
  pair(Action::kGetAndTouch, 0x1d, 0x1e);
  pair(Action::kGetAndTouch, 0x23, 0x24, /*returns_key=*/true);
  pair(Action::kSet, 0x01, 0x11);
  pair(Action::kAdd, 0x02, 0x12);
  pair(Action::kReplace, 0x03, 0x13);
  pair(Action::kDelete, 0x04, 0x14);
  pair(Action::kIncrement, 0x05, 0x15);
  pair(Action::kDecrement, 0x06, 0x16);
  pair(Action::kQuit, 0x07, 0x17);
  pair(Action::kFlush, 0x08, 0x18);
  pair(Action::kAppend, 0x0e, 0x19);
  pair(Action::kPrepend, 0x0f, 0x1a);
  all[0x0a] = {Action::kNoop};
  all[0x0b] = {Action::kVersion};
  all[0x10] = {Action::kStats};
  all[0x1c] = {Action::kTouch};
  all[0x20] = {Action::kListMechanisms};
  all[0x21] = {Action::kLogIn};
  all[0x22] = {Action::kContinueLogin};
  return all;
}();

// As a counter's expiry, it says that an absent key is not to be made.
constexpr uint32_t kCreateNothing = UINT32_MAX;

// Requires that many bytes.
template <typename Number>
Number TakeBigEndian(std::string_view& bytes) {
  uint64_t number = 0;
  for (size_t at = 0; at < sizeof(Number); ++at)
    number = number << 8 | static_cast<uint8_t>(bytes[at]);
  bytes.remove_prefix(sizeof(Number));
  return static_cast<Number>(number);
}

bool HasItsParts(const Packet& packet) {
  const size_t extras = packet.extras_bytes;
  const bool key = packet.key_bytes > 0;
  const bool value = packet.value_bytes() > 0;
  switch (packet.action) {
    case Action::kGet:
    case Action::kDelete:
      return extras == 0 && key && !value;
    case Action::kGetAndTouch:
    case Action::kTouch:
      return extras == 4 && key && !value;
    case Action::kSet:
    case Action::kAdd:
    case Action::kReplace:
      return extras == 8 && key;
    case Action::kAppend:
    case Action::kPrepend:
    case Action::kLogIn:
    case Action::kContinueLogin:
      return extras == 0 && key;
    case Action::kIncrement:
    case Action::kDecrement:
      return extras == 20 && key && !value;
    case Action::kFlush:
      return (extras == 0 || extras == 4) && !key && !value;
    case Action::kStats:
      return extras == 0 && !value;
    case Action::kNoop:
    case Action::kVersion:
    case Action::kQuit:
    case Action::kListMechanisms:
      return packet.body_bytes == 0;
    case Action::kUnknown:
      break;
  }
  return true;
}

// With a CAS value, an add or a replace is a compare-and-set like any other.
CommandLine::Mode ModeOf(const Packet& packet) {
  switch (packet.action) {
    case Action::kAdd:
      return packet.cas != 0 ? CommandLine::kSet : CommandLine::kAdd;
    case Action::kReplace:
      return CommandLine::kReplace;
    case Action::kAppend:
      return CommandLine::kAppend;
    case Action::kPrepend:
      return CommandLine::kPrepend;
    case Action::kIncrement:
      return CommandLine::kUp;
    case Action::kDecrement:
      return CommandLine::kDown;
    default:
      return CommandLine::kSet;
  }
}

}  // namespace

Packet ReadPacket(std::string_view input) {
  input.remove_prefix(sizeof(kRequestMagic));
  const auto opcode = TakeBigEndian<uint8_t>(input);
  const auto [action, is_quiet, returns_key] = kOpcodes[opcode];
  Packet packet{.action = action, .is_quiet = is_quiet, .returns_key = returns_key};
  packet.opcode = opcode;
  packet.key_bytes = TakeBigEndian<uint16_t>(input);
  packet.extras_bytes = TakeBigEndian<uint8_t>(input);
  input.remove_prefix(3);  // The data type and the virtual bucket mean nothing to memcached.
  packet.body_bytes = TakeBigEndian<uint32_t>(input);
  packet.opaque = TakeBigEndian<uint32_t>(input);
  packet.cas = TakeBigEndian<uint64_t>(input);
  packet.is_valid = packet.is_framed() && packet.key_bytes <= kMaxKeyBytes && HasItsParts(packet);
  return packet;
}

CommandLine LineOf(const Packet& packet, std::string_view input) {
  using Verb = CommandLine::Verb;
  std::string_view extras = input.substr(kHeaderBytes, packet.extras_bytes);
  const auto take_ttl = [&extras] {
    return extras.empty() ? 0ns : TtlOf(TakeBigEndian<uint32_t>(extras));
  };
  CommandLine line{.key = packet.KeyIn(input), .mode = ModeOf(packet)};
  if (packet.fetches() || packet.action == Action::kTouch) {
    line.verb = Verb::kGet;
    if (packet.fetches()) line.letters += 'v';
    if (!extras.empty()) line.letters += 'T';
    line.ttl = take_ttl();
    return line;
  }
  if (packet.action == Action::kFlush || packet.action == Action::kStats) {
    line.verb = packet.action == Action::kFlush ? Verb::kFlush : Verb::kStats;
    line.ttl = take_ttl();
    return line;
  }
  if (packet.counts()) {
    line.verb = Verb::kCount;
    line.amount = TakeBigEndian<uint64_t>(extras);
    line.first_count = TakeBigEndian<uint64_t>(extras);
    if (const auto expiry = TakeBigEndian<uint32_t>(extras); expiry != kCreateNothing) {
      line.letters += 'N';
      line.create_ttl = TtlOf(expiry);
    }
  } else {
    line.verb = packet.action == Action::kDelete ? Verb::kDelete : Verb::kStore;
    if (!extras.empty()) line.flags = TakeBigEndian<uint32_t>(extras);
    line.ttl = take_ttl();
  }
  if (packet.cas != 0) line.version = packet.cas;
  line.meta = line.version || line.Has('N');  // No classic command has these for every write.
  return line;
}

}  // namespace leasekv::server::memcached
