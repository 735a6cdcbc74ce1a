#pragma once

#include <functional>
#include <optional>
#include <string>
#include <string_view>

#include "server/store/store.h"

namespace leasekv::server {

struct Operation;

// What an operation does to its key, given the key's current record.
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

  // Whether a cached copy of `current` would then be wrong, or could outlive the key.
  bool Outdates(const proto::RecordHeader& current) const {
    if (kind != Kind::kAmend) return kind != Kind::kNone;
    return attributes.version != current.version || attributes.flags != current.flags ||
           attributes.expiry != current.expiry();
  }

  Kind kind = Kind::kNone;
  Attributes attributes;
  std::optional<std::string_view> value;  // In place of the operation's own.
  Status status;
  uint64_t chosen_version = 0;  // If set, it is the new version wherever one is taken.
};

// Runs with the key locked, and again after each wait. `current` is null if the key is absent.
using Rule = std::function<Change(const proto::RecordHeader* current, ServerTime now)>;

// By the operation's rule if it has one, and else by its op.
Change Decide(const Operation& operation, const proto::RecordHeader* current, ServerTime now);

// A TTL of zero is none, and a negative one is over already.
ServerTime ExpiryFor(Duration ttl, ServerTime now);

// Counters are decimal text, as in memcached: going up wraps at 2^64, and going down stops at 0.
Change Count(const proto::RecordHeader& current, bool up, uint64_t amount, std::string& result);

}  // namespace leasekv::server
