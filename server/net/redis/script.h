#pragma once

#include <deque>

#include "proto/transaction.h"
#include "server/net/redis/writer.h"

namespace leasekv::server::redis {

// The client's name for a stored key.
inline std::string_view NameOf(std::string_view stored_key) {
  return stored_key.substr(proto::HasDatabasePrefix(stored_key) ? proto::kDatabasePrefixBytes : 0);
}

// How a command's reply follows from the outcomes of its steps.
struct Answer {
  enum class Form {
    kText,       // It has no steps, and the reply is `text`.
    kOk,         // Or null, if the last step's condition is false.
    kOneOrZero,  // By whether the last step has succeeded.
    kSuccesses,
    kValue,  // Of the first step, or null.
    kValues,
    kSlice,  // Of the value, from `start` to `end`.
    kCount,
    kLength,
    kType,
    kSeconds,
    kMilliseconds,
    kUnixSeconds,
    kUnixMilliseconds,
    kErrorIfPresent,  // With the message in `text`.
    kRenamed,
    kRenamedIfNew,
  };

  // The part of the first step's value that is the whole reply, if that is so.
  std::optional<std::string_view> ValueIn(const proto::StepOutcome& outcome) const;
  void Write(std::span<const proto::StepOutcome> outcomes, Writer& out) const;

  Form form = Form::kText;
  size_t steps = 0;
  int64_t start = 0;
  int64_t end = 0;
  bool only_reads = false;
  std::string text;
};

// What one or more commands ask of the engine. It refers to their arguments.
class Script {
 public:
  struct Step {
    proto::Command command() const {
      proto::Command whole = own;
      whole.modifiers = &modifiers;
      return whole;
    }

    proto::Command own;
    proto::Modifiers modifiers;
    uint16_t skips = 0;
  };

  void Clear();

  // `name` is a key of the present database. The result lasts until the next call.
  Step& Add(proto::Op op, std::string_view name, uint64_t switches = 0);
  Step& AddStored(proto::Op op, std::string_view stored_key, uint64_t switches);
  std::string_view StoredKey(std::string_view name);

  // Ends a command. If that fails, or a key of it has, its steps are dropped and its answer says
  // why.
  void End(Result<Answer> answer, bool only_reads = false);

  std::span<Step> steps() { return steps_; }
  std::span<const Answer> answers() const { return answers_; }
  // Whether its step can go to the engine by itself.
  bool is_one_command() const { return steps_.size() == 1 && steps_[0].own.Is(proto::kEngine); }
  static Result<std::string> EncodeTransaction(std::span<const Step> steps);

  size_t database = 0;

 private:
  std::vector<Step> steps_;
  std::vector<Answer> answers_;
  std::deque<std::string> stored_keys_;  // Those that differ from their names.
  size_t steps_answered_ = 0;
  Status bad_key_;
};

}  // namespace leasekv::server::redis
