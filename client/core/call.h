#pragma once

#include <list>
#include <memory>
#include <vector>

#include "client/core/destination.h"
#include "common/intrusive_list.h"
#include "leasekv/client.h"
#include "proto/messages.h"

namespace leasekv::client {

class Job;
class Peer;
struct Call;

// A call's place in the KeyOrder, on one key.
struct KeyTurn : ListNode {
  void PassTo(Call& stand_in) {
    call = &stand_in;
    for (KeyTurn& other : others) other.call = call;
  }

  Call* call = nullptr;
  IntrusiveList<KeyTurn>* queue = nullptr;
  uint64_t serial = 0;
  // A transaction has further turns. They own their keys, since they may outlast its job.
  std::list<KeyTurn> others;
  std::string own_key;
};

// Where jobs share a core, a get first asks for a value that fits in one message.
inline constexpr proto::Modifiers kOneMessage{.size_limit = proto::kMaxReplyBody};
inline constexpr proto::Modifiers kAnySize{.size_limit = UINT64_MAX};
// A large value that is on the server's disk is read from its memory, which is faster than
// messages.
inline constexpr proto::Modifiers kLoadForReader{.switches = proto::kLeaveInMemory};

// Where a get has looked for its value. It does not look there again.
enum class Tried : uint8_t { kNothing, kLocalCache, kServerMemory };

// A get that is answered without a Call if it need not wait: from the local cache or shared memory.
struct InlineGet {
  void Reset(std::string_view new_key, const Destination& new_result) {
    key = new_key;
    result = new_result;
    info = {};
    code = Code::kUnavailable;
    tried = Tried::kNothing;
  }
  bool answered() const { return code != Code::kUnavailable; }

  std::string_view key;
  Destination result;
  RecordInfo info;
  Code code = Code::kUnavailable;
  Tried tried = Tried::kNothing;
};

// One command to one server, and its outcome. Until it is done, it and all that it refers to must
// stay in place.
struct Call : ListNode {
  enum class State : uint8_t {
    kUnsent,  // The server has at most a part of it, and will not act on that.
    kSent,
    kDone,
  };

  // This op sends nothing. Its call ends when there is a map, and a connection to `server` if set.
  static constexpr proto::Op kConnect{0};

  bool done() const { return state == State::kDone; }
  RecordInfo info() const {
    return status.ok() ? RecordInfo{reply.version, reply.flags} : RecordInfo();
  }

  size_t value_size() const { return command.value.size() + value_parts.size(); }
  bool fetches_whole_value() const {
    return command.op == proto::Op::kGet && !command.Has(proto::kRange);
  }

  // While such a call waits, or its value is on its way, its connection carries no other.
  bool MayHoldUpItsConnection() const {
    return value_size() + command.key.size() > proto::kMaxRequestBody / 2 ||
           command.modifiers->size_limit > proto::kMaxReplyBody ||
           command.op == proto::Op::kGetAndTouch || command.op == proto::Op::kTransaction ||
           command.Is(proto::kAdmin);
  }
  // In a batch, such a call may take one of the server's rails.
  bool IsWorthARail() const { return std::max(value_size(), result.room()) >= 256 * kKiB; }

  proto::Command command;
  Destination result;
  BufferList<const char> value_parts;   // In place of the command's value.
  std::string_view after;               // As in WriteOptions.
  proto::Details* details = nullptr;    // Needed if the command has kDescribe.
  const std::string* server = nullptr;  // Where it is to go, if not to its key's owner.
  const std::vector<std::string_view>* all_keys = nullptr;  // Of a transaction.
  bool fails_fast = false;  // It does not wait for a server that cannot be reached.
  bool needs_registered_memory = false;
  bool is_probe = false;  // An exists that may be answered from the server's memory.
  Tried tried = Tried::kNothing;

  State state = State::kUnsent;
  uint16_t id = 0;  // While it is sent.
  Status status;    // Until it is done, why it has had to wait.
  proto::Reply reply;

  // The core's own.
  Job* job = nullptr;
  Peer* peer = nullptr;
  uint64_t key_hash = 0;  // Once it is sent, if the peer has a reader.
  std::unique_ptr<KeyTurn> turn;
};

using CallList = IntrusiveList<Call>;

}  // namespace leasekv::client
