#pragma once

#include <optional>
#include <string>

#include "proto/command.h"
#include "server/engine/chosen_version.h"
#include "server/engine/image.h"
#include "server/lease/holder_table.h"

namespace leasekv::server {

using Record = const proto::RecordHeader*;  // Null if the key is absent.

// When a command runs.
struct Moment {
  ServerTime now;
  Duration unix_offset{0};  // The time since 1970 when the server's clock read zero.
};

// What a command does to its key, given the key's current record.
struct Change {
  enum class Kind {
    kNone,
    kRemove,
    kAmend,  // Keeps the value. A version of zero asks for a new one.
    kPut,    // This and the next two always take a new version.
    kAppend,
    kPrepend,
  };

  static Change Failure(Status why) { return {.status = std::move(why)}; }
  static Change Failure(Code code) { return Failure(Status(code)); }

  bool stores() const { return kind >= Kind::kPut; }

  // Whether it changes more than marks. A cached copy of `current` would then be wrong, or could
  // outlive the key.
  bool Writes(Record current) const {
    if (current == nullptr) return stores();
    if (kind != Kind::kAmend) return kind != Kind::kNone;
    return attributes.version != current->version || attributes.flags != current->flags() ||
           attributes.expiry != current->expiry();
  }

  Kind kind = Kind::kNone;
  Attributes attributes;
  std::optional<std::string> value;  // In place of the command's own.
  Status status;
  bool creates = false;  // These two are as in proto::Details.
  bool wins_refill = false;
};

// The rules of every command on a key, whichever port it came by. It is a pure function.
Change Decide(const proto::Command& command, uint64_t value_size, Record current, Moment moment);

// What a key's watchers are told of a command that has not had to write it.
inline std::optional<Notice> NoticeWithoutWrite(const proto::Command& command, const Change& change,
                                                Record current) {
  // A client may still be caching a record that was evicted from here.
  if (current == nullptr)
    return command.Is(proto::kWrites) ? std::optional(Notice::kMayHaveChanged) : std::nullopt;
  // To Redis, giving a key the date that it has already is a change.
  return command.Has(proto::kUnixTtl) && change.status.ok() ? std::optional(Notice::kChanged)
                                                            : std::nullopt;
}

// The details of a record as a command finds it.
proto::Details Describe(Record current, Moment moment);

// The record that a change leaves, or null. `value` is the command's.
std::shared_ptr<Image> ImageAfter(std::string_view key, const Change& change,
                                  const Attributes& attributes, Record current,
                                  std::string_view value);

}  // namespace leasekv::server
