#pragma once

#include <algorithm>
#include <array>
#include <string_view>

#include "common/clock.h"
#include "proto/database.h"

// What can be asked of a server, whichever protocol asks it.
namespace leasekv::proto {

// The numbers travel on the wire, and never change. docs/protocol.md describes each op.
enum class Op : uint8_t {
  kGet = 1,
  kExists = 2,
  kSet = 3,
  kAdd = 4,
  kCompareAndSet = 5,
  kDelete = 6,
  kTouch = 7,
  kFlush = 8,  // With a TTL, it begins after that time.
  kStats = 9,
  kPing = 10,     // Asks for nothing but a reply, which extends the trust term.
  kReplace = 11,  // A set, if the key is present.
  kAppend = 12,
  kPrepend = 13,
  kIncrement = 14,  // The version is the amount. The reply's value is the result.
  kDecrement = 15,
  kGetAndTouch = 16,
  kListKeys = 17,   // The key is a prefix, the version a cursor, and the value the last key so far.
  kLeases = 18,     // Describes one key's leases, in the form of statistics.
  kClaimFill = 19,  // A get. On a miss the reply's version is a ticket, which lasts for the TTL.
  kFill = 20,       // An add, if the ticket in its version still holds.
  kDropFill = 21,   // Ends the claim of the claimant that its version names.
  kBackup = 22,     // The key is the backup's name.
  kLease = 23,      // The value is LeaseRequests. The reply's has a LeaseTermUs for each.
  kReleaseAll = 24,   // Gives back all of the connection's read leases, for good.
  kOffer = 25,        // From a member: is the shard in the flags expected, in the version's move?
  kAdopt = 26,        // The value is that move's next bytes. The reply counts the records lost.
  kList = 27,         // About the fixed list that the server belongs to; see server_list.h.
  kRestart = 28,      // Once it has answered, the server stops and starts again with its records.
  kTransaction = 29,  // See transaction.h. The key is one of its own, and says where it goes.
  // These three are only steps of a transaction.
  kOverwrite = 30,  // Puts the value at the offset in its version, after zeros if need be.
  kAddFloat = 31,   // The value is the amount. The reply's value is the result.
  kRename = 32,     // The value is the new key.

  // From here on they are notifications: they get no reply, and an unknown one is ignored.
  kMore = 128,         // The next part of a value, either way.
  kCancel = 129,       // In place of that part: the request is withdrawn.
  kError = 130,        // The server's last message to a client that broke the protocol.
  kRenew = 131,        // The value is ReadCounts and RecordIds.
  kRecall = 132,       // From the server: the client is to drop these RecordIds and release them.
  kRelease = 133,      // Gives back the read leases on RecordIds.
  kPrefetch = 134,     // The value is the key hashes of requests that follow.
  kDeclareList = 135,  // The version is the id of this connection's fixed list.
  // In place of a value's next parts: a RemoteRegion, where the server READs them. From the server:
  // it has finished.
  kPull = 136,
  kEndPull = 137,  // Follows the last of those, with the table of the value's Pieces.
  // The server's last message as it stops. The requests that it has not answered have changed
  // nothing, and never will.
  kGoodbye = 138,
};

inline bool IsNotification(Op op) { return op >= Op::kMore; }

enum Trait : uint8_t {
  kOnKey = 1 << 0,    // It is for the server that has its key.
  kWrites = 1 << 1,   // It may change something, so it is never sent twice.
  kStores = 1 << 2,   // Its value is for the record, and may be longer than a message.
  kFetches = 1 << 3,  // Its reply has the record's value.
  kAdmin = 1 << 4,    // It needs the admin token, if the server has one.
  kEngine = 1 << 5,   // The engine runs it, and it may have to wait.
  kControl = 1 << 6,  // Its connection answers it at once.
  kStep = 1 << 7,     // It may be a step of a transaction.
};

// Zero for an op that is no command to this release.
constexpr uint32_t TraitsOf(Op op) {
  constexpr uint32_t kKeyed = kOnKey | kEngine | kStep;
  switch (op) {
    case Op::kGet:
      return kKeyed | kFetches;
    case Op::kExists:
      return kKeyed;
    case Op::kSet:
    case Op::kAdd:
    case Op::kReplace:
    case Op::kCompareAndSet:
    case Op::kAppend:
    case Op::kPrepend:
      return kKeyed | kWrites | kStores;
    case Op::kDelete:
    case Op::kTouch:
    case Op::kIncrement:
    case Op::kDecrement:
      return kKeyed | kWrites;
    case Op::kGetAndTouch:
      return kKeyed | kWrites | kFetches;
    case Op::kClaimFill:
      return kOnKey | kEngine | kFetches;
    case Op::kFill:
      return kOnKey | kEngine | kWrites | kStores;
    case Op::kDropFill:
      return kOnKey | kEngine;
    case Op::kTransaction:
      return kOnKey | kEngine | kWrites | kStores | kFetches;
    case Op::kOverwrite:
    case Op::kAddFloat:
    case Op::kRename:
      return kOnKey | kStep | kWrites;
    case Op::kPing:
      return kEngine;
    case Op::kFlush:
    case Op::kBackup:
      return kEngine | kAdmin | kWrites;
    case Op::kListKeys:
      return kEngine | kAdmin;
    case Op::kLeases:
    case Op::kOffer:
      return kControl | kAdmin;
    case Op::kAdopt:
    case Op::kRestart:
      return kControl | kAdmin | kWrites;
    case Op::kStats:
    case Op::kLease:
    case Op::kReleaseAll:
    case Op::kList:
    case Op::kRenew:
    case Op::kRelease:
    case Op::kPrefetch:
    case Op::kDeclareList:
      return kControl;
    default:
      return 0;
  }
}

// Each command is asked for its traits many times, and a load is cheaper than that switch.
inline constexpr std::array<uint8_t, 256> kTraitsByOp = [] {
  std::array<uint8_t, 256> traits{};
  for (size_t op = 0; op < traits.size(); ++op) traits[op] = TraitsOf(static_cast<Op>(op));
  return traits;
}();

enum Switch : uint64_t {
  kDescribe = 1 << 0,         // The reply has Details.
  kValueOmitted = 1 << 1,     // The value is over the sender's limit, so only its size is sent.
  kNoValue = 1 << 2,          // A fetch returns no value.
  kNoRenewal = 1 << 3,        // It does not count as a use of the record.
  kCompare = 1 << 4,          // It fails unless the record has `expected_version`.
  kIgnoreChosenBit = 1 << 5,  // Versions are compared as the memcached port shows them.
  kCreate = 1 << 6,           // A get, counter or append makes an absent key, with `create_ttl`.
  kSetTtl = 1 << 7,           // A counter or an invalidation takes the command's TTL.
  kInvalidate = 1 << 8,       // A delete marks the record stale; a late compare-and-set stores so.
  kKeepEmpty = 1 << 9,        // A delete leaves an empty value.
  kMarkFetched = 1 << 10,
  kMayWinRefill = 1 << 11,  // The first get of a stale, new or ending record is told to refill it.
  kRefillByNewTtl = 1 << 12,  // `refill_ttl` is compared with the TTL that the command leaves.
  kRange = 1 << 13,  // A fetch returns only the part that `range_offset` and `range_length` give.
  // A get of a long value brings it into memory. If that works, it fails with kOverSizeLimit.
  kLeaveInMemory = 1 << 14,
  kSigned = 1 << 15,   // A counter is Redis's: it starts at zero, may be negative, and never wraps.
  kKeepTtl = 1 << 16,  // A set leaves the key's TTL as it is.
  kUnixTtl = 1 << 17,  // The TTL is a time since 1970. One that has passed deletes the key.
  // A touch fails with kVersionMismatch unless these hold. No TTL counts as the longest.
  kIfTtl = 1 << 18,
  kIfNoTtl = 1 << 19,
  kIfTtlRises = 1 << 20,
  kIfTtlFalls = 1 << 21,
  kCompareStamp =
      1 << 22,  // An exists succeeds if Details::stamp is its version, even with no key.
  // What follows from a step of a transaction.
  kSkipIfOk = 1 << 23,
  kSkipIfFailed = 1 << 24,
  kAbortIfFailed = 1 << 25,  // The transaction then changes nothing, and fails as the step has.
  kAllSwitches = (1 << 26) - 1,
  kEveryMember = uint64_t{1} << 63,  // A listing goes through the whole cluster. It never travels.
};

// A command's optional fields. Each travels only if it is not zero, and is named on the wire by its
// place here, so a new one goes at the end.
struct Modifiers {
  uint64_t switches = 0;
  uint64_t expected_version = 0;
  uint64_t chosen_version = 0;  // The version of the record that it leaves, in place of a new one.
  uint64_t first_count = 0;     // For a counter that is created.
  Duration create_ttl{0};
  Duration refill_ttl{0};   // A record with less time left than this is ending.
  uint64_t size_limit = 0;  // A fetch of a longer value fails with kOverSizeLimit.
  int64_t map_epoch = 0;    // A flush or a listing fails unless the cluster rests at this map.
  uint64_t range_offset = 0;
  uint64_t range_length = 0;
  uint64_t parent_hash = 0;  // Of the key that the stored one follows in a chain.
  uint64_t databases = 0;    // See Command::databases.
};
inline constexpr Modifiers kNoModifiers;

// A part of a value. It may reach past the value's end.
struct Range {
  Range Within(uint64_t value_size) const {
    const uint64_t start = std::min(offset, value_size);
    return {start, std::min(length, value_size - start)};
  }
  bool operator==(const Range&) const = default;

  uint64_t offset = 0;
  uint64_t length = UINT64_MAX;
};

// A record's marks, which are kept for memcached's meta commands.
inline constexpr uint8_t kStale = 1;
inline constexpr uint8_t kRefillTaken = 2;  // A client has been told to fetch a new value.
inline constexpr uint8_t kFetched = 4;

// A reply's optional fields, which travel in the same way. The first three describe the record as
// the command found it.
struct Details {
  uint64_t marks = 0;
  Duration idle{0};  // Since the server last heard of it.
  Duration ttl{0};   // Zero for none.
  uint64_t value_size = 0;
  uint64_t created = 0;
  uint64_t won_refill = 0;
  // These two also describe the record as it was found.
  uint64_t stamp = 0;       // It changes with the version and the TTL. Zero if there is no record.
  Duration unix_expiry{0};  // The end of the TTL, since 1970.
};

// As a TTL, it stores a record that has expired already.
inline constexpr Duration kAlreadyOver = -1s;

// It refers to its key, value and modifiers, and does not own them.
struct Command {
  bool Is(Trait trait) const { return (kTraitsByOp[static_cast<uint8_t>(op)] & trait) != 0; }
  bool Has(Switch wanted) const { return (modifiers->switches & wanted) != 0; }
  bool writes() const { return Is(kWrites) || Has(kCreate); }
  bool returns_value() const { return Is(kFetches) && !Has(kNoValue); }
  Range range() const {
    return Has(kRange) ? Range{modifiers->range_offset, modifiers->range_length} : Range();
  }
  bool renews() const { return op != Op::kExists && !Has(kNoRenewal); }
  // It replaces whatever the key has.
  bool is_plain_set() const {
    return op == Op::kSet && !Has(kCompare) && !Has(kKeepTtl) && !Has(kUnixTtl);
  }
  bool touches() const { return op == Op::kTouch || op == Op::kGetAndTouch; }
  bool extends() const { return op == Op::kAppend || op == Op::kPrepend; }
  bool counts() const {
    return op == Op::kIncrement || op == Op::kDecrement || op == Op::kAddFloat;
  }
  // Those that a flush empties, by default all, or that a listing shows, by default the native one.
  Databases databases() const {
    if (modifiers->databases != 0) return Databases(modifiers->databases);
    return op == Op::kFlush ? Databases::All() : Databases::Only(0);
  }

  Op op{};
  uint32_t flags = 0;
  std::string_view key;
  std::string_view value;
  Duration ttl{0};
  Duration lease_for{0};
  uint64_t version = 0;
  const Modifiers* modifiers = &kNoModifiers;
};

}  // namespace leasekv::proto
