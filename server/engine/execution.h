#pragma once

#include "proto/messages.h"
#include "proto/server_list.h"
#include "server/engine/upload.h"

namespace leasekv::server {

enum class Progress {
  kDone,     // The command has its outcome.
  kPartial,  // Call again, after giving others a turn.
  kWaiting,  // Call again later.
};

// The connection that commands come from.
struct Origin {
  uint64_t list_id = proto::kAloneList;  // Its client's list of servers.
  std::shared_ptr<Mailbox> mailbox;      // If set, it is woken when a wait may be over.
};
inline const Origin kNoConnection;
inline constexpr proto::Command kFlushAll{.op = proto::Op::kFlush};

// What a command has come to. After a failure, only the status counts.
struct Outcome {
  std::string_view value() const {
    if (!large_value) return small_value;
    return std::string_view(large_value->bytes().data(), large_value->bytes().size())
        .substr(range.offset, range.length);
  }

  Status status;
  // These three describe the record that the command leaves.
  uint64_t version = 0;
  uint32_t flags = 0;
  proto::Entry entry;
  proto::Details details;
  std::string small_value;
  std::shared_ptr<HeldValue> large_value;  // For a value that is longer than a message,
  proto::Range range;                      // of which only this part counts.
};

// One command on its way through the engine. Destroying it abandons the command.
class Execution {
 public:
  struct TransactionState;

  // How far the pipeline has got.
  struct State {
    Status refusal;  // Why it is bound to fail, although it may still have to remove the old value.
    std::unique_ptr<Upload> upload;
    std::shared_ptr<const void> place_in_line;
    std::shared_ptr<Claim> claim;
    uint64_t buckets_flushed = 0;
    std::shared_ptr<DiskJob> job;  // What it waits for.
    bool owns_job = false;    // If so, the job needs nothing more of it, and gives it its outcome.
    bool has_loaded = false;  // It has waited for its record to come from the disk cache.
    DiskTable::Ref on_disk;
    std::unique_ptr<TransactionState> transaction;
  };

  struct TransactionState {
    std::vector<State> keys;
    ByteBudget::Share loaded;          // For the records that it has had a store load.
    size_t fewest_unknown = SIZE_MAX;  // Of the keys, in any pass so far.
    ServerTime stuck_since = proto::kNever;
  };

  // `origin` must outlive it. So must `command` and what it refers to, until Detach. If the value
  // comes in parts, the command has the first and `value_size` is that of the whole.
  explicit Execution(const proto::Command& command, const Origin& origin = kNoConnection,
                     uint64_t value_size = 0)
      : command_(&command),
        origin_(&origin),
        value_size_(std::max<uint64_t>(value_size, command.value.size())) {}

  explicit Execution(const proto::Command&& temporary, const Origin& origin = kNoConnection,
                     uint64_t value_size = 0) = delete;

  const proto::Command& command() const { return *command_; }
  const Origin& origin() const { return *origin_; }
  uint64_t value_size() const { return value_size_; }
  std::string_view value() const {
    return state_.upload ? state_.upload->value() : command_->value;
  }
  // Where the parts of its value go. If it is null after Engine::BeginUpload, they are not needed.
  Upload* upload() const { return state_.upload.get(); }

  // It has been turned away, since another member has its key.
  bool is_elsewhere() const { return state_.refusal.code() == proto::kMoved; }
  // Its write has been handed to the disk, which keeps the order of writes.
  bool is_queued() const { return state_.owns_job; }
  // Whether it may have changed something, although it has no outcome yet.
  bool has_begun() const {
    return state_.owns_job || state_.buckets_flushed > 0 ||
           (state_.job && !command_->Is(proto::kOnKey));
  }
  bool waits_for_recall_or_disk() const { return state_.claim || state_.job; }

  // Copies what it still needs of its key, value and modifiers.
  void Detach(bool has_run = false) {
    const std::string_view value =
        has_run || state_.upload || state_.owns_job ? "" : command_->value;
    auto copy = std::make_unique<Copy>(
        Copy{*command_, std::string(command_->key), std::string(value), *command_->modifiers});
    copy->command.key = copy->key;
    copy->command.value = copy->value;
    copy->command.modifiers = &copy->modifiers;
    command_ = &copy->command;
    copy_ = std::move(copy);
  }

  // Has it hold nothing in the engine, and keep its value on the heap, so that it can go to another
  // member. `share` pays for that.
  void MoveToHeap(ByteBudget::Share share) {
    const State former = std::exchange(state_, {});
    state_.upload =
        std::make_unique<Upload>(std::make_shared<Image>("", value_size_, std::move(share)));
    if (former.upload) state_.upload->Append(former.upload->value());
  }

  Outcome outcome;

 private:
  friend class Backing;
  friend class Engine;

  struct Copy {
    proto::Command command;
    std::string key;
    std::string value;
    proto::Modifiers modifiers;
  };

  const proto::Command* command_;
  const Origin* origin_;
  uint64_t value_size_;
  std::unique_ptr<const Copy> copy_;
  State state_;
};

}  // namespace leasekv::server
