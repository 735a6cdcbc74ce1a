#pragma once

#include <array>
#include <cstdint>
#include <map>
#include <string>
#include <string_view>

#include "common/bytes.h"
#include "common/result.h"
#include "common/transport/channel.h"
#include "proto/index_format.h"

// The messages between a client and a server. docs/protocol.md describes their use.

namespace leasekv::proto {

inline constexpr std::array<char, 4> kMagic = {'L', 'S', 'K', 'V'};

// Opens the first message each way, in every version of the protocol. The server's is followed by a
// Welcome if `code` is ok, and by the reason if not.
struct Hello {
  std::array<char, 4> magic = kMagic;
  uint16_t version = kProtocolVersion;
  Code code = Code::kOk;
  uint8_t reserved = 0;
};

// Proves to the shm or RDMA listener that its bearer was accepted.
using Ticket = std::array<char, 16>;

// Followed, if `rdma_port` is zero, by the reason.
struct Welcome {
  Geometry geometry;
  Ticket ticket{};
  uint64_t shm_id = 0;
  uint64_t cluster_id = 0;  // ClusterId of its name, for a member.
  uint16_t rdma_port = 0;
  uint8_t rdma_traffic_class = 0;  // For a client that has none of its own.
  std::array<uint8_t, 5> reserved{};
};

inline std::string ShmSocketName(uint64_t shm_id) { return StrCat("leasekv-", shm_id); }

enum class Op : uint8_t {
  kGet = 1,
  kExists = 2,
  kSet = 3,
  kAdd = 4,
  kCompareAndSet = 5,
  kDelete = 6,
  kTouch = 7,
  kFlush = 8,
  kStats = 9,
  kPing = 10,      // Asks for nothing but a reply, which extends the trust term.
  kRenew = 11,     // Carries ReadCounts and RecordIds, and gets no reply.
  kMore = 12,      // Carries the next part of a value, either way.
  kError = 13,     // The server's last message to a client that broke the protocol.
  kLease = 14,     // Carries LeaseRequests. The reply has a LeaseTermUs for each.
  kRecall = 15,    // From the server: the client is to drop these RecordIds and release them.
  kRelease = 16,   // Gives back the leases on RecordIds; with none, all, and then it is answered.
  kPrefetch = 17,  // Carries the key hashes of requests that follow, and gets no reply.
  kAppend = 18,
  kPrepend = 19,
  kIncrement = 20,  // The request's version is the amount. The reply's value is the result.
  kDecrement = 21,
  kGetAndTouch = 22,
  kListKeys = 23,   // The key is a prefix, the version a cursor, and the value the last key so far.
  kLeases = 24,     // Describes one key's leases, in the form of statistics.
  kClaimFill = 25,  // A get. On a miss the reply's version is a ticket, which lasts for the TTL.
  kFill = 26,       // An add, if the ticket in its version still holds.
  kDropFill = 27,   // Gives a ticket back.
  kBackup = 28,     // The key is the backup's name.
  kOffer = 29,      // From a member: is the shard in the flags expected, in the version's move?
  kAdopt = 30,      // Carries the next bytes of that move's MovedRecords. Only one with none is
                    // answered: with a uint64_t, the records lost for lack of room.
  kList = 31,       // About the fixed list that the server belongs to; see server_list.h.
};

inline constexpr size_t kMaxPrefetchKeys = 32;
inline constexpr uint32_t kPrefetchForWrites = 1;  // In a kPrefetch's flags.

inline bool CarriesValue(Op op) {
  return (op >= Op::kSet && op <= Op::kCompareAndSet) || op == Op::kAppend || op == Op::kPrepend ||
         op == Op::kFill;
}
inline bool Fetches(Op op) {
  return op == Op::kGet || op == Op::kGetAndTouch || op == Op::kClaimFill;
}
inline bool Counts(Op op) { return op == Op::kIncrement || op == Op::kDecrement; }
inline bool IsWrite(Op op) {
  return (op >= Op::kSet && op <= Op::kFlush) || (op >= Op::kAppend && op <= Op::kGetAndTouch) ||
         op == Op::kFill;
}
inline bool HasKey(Op op) {
  return op == Op::kGet || op == Op::kExists || op == Op::kClaimFill || op == Op::kDropFill ||
         (IsWrite(op) && op != Op::kFlush);
}
inline bool NeedsAdmin(Op op) {
  return op == Op::kFlush || op == Op::kListKeys || op == Op::kLeases || op == Op::kBackup ||
         op == Op::kOffer || op == Op::kAdopt;
}

using LeaseForUnits = std::chrono::duration<uint8_t, std::ratio<1, 4>>;

// Followed by the key and as much of the value as fits. A value over the limit is not sent.
struct Request {
  Op op{};
  uint8_t lease_for = 0;  // In LeaseForUnits: how long the record is then promised.
  uint16_t key_size = 0;
  uint32_t id = 0;  // Comes back in the reply.
  uint32_t value_size = 0;
  uint32_t flags = 0;
  int64_t ttl_ns = 0;
  uint64_t version = 0;
};

// Followed by as much of the value as fits or, after a failure, by its message.
struct Reply {
  Op op{};
  Code code = Code::kOk;
  uint16_t trust_ms = 0;  // The trust term that this reply grants, from when the request was sent.
  uint32_t id = 0;
  int64_t server_time_ns = 0;
  uint32_t value_size = 0;
  uint32_t flags = 0;
  uint64_t version = 0;
  Entry entry;  // Where the record is now.
};

// The GETs that the server has not seen, since the client's last report.
struct ReadCounts {
  uint64_t one_sided_hits = 0;
  uint64_t one_sided_misses = 0;
  uint64_t local_hits = 0;

  bool operator==(const ReadCounts&) const = default;
};
inline constexpr Duration kReportInterval = 500ms;

struct RenewHead {
  Request request{.op = Op::kRenew};
  ReadCounts counts;
};

// Asks for a read lease. The Request's `flags` say how many of this client's reads a recall costs.
struct LeaseRequest {
  RecordId record;
  uint32_t reads;  // The client's reads of this version, and the time since the first.
  uint32_t span_ms;
};
using LeaseTermUs = uint32_t;  // Zero is a refusal.

// Followed by its key and its value.
struct MovedRecord {
  uint64_t version;
  int64_t expiry_ns;  // By the receiver's clock. Zero for none.
  uint32_t flags;
  uint32_t value_size;
  uint16_t key_size;
  uint8_t marks;
  uint8_t leased;
  uint8_t written;  // These two are as in its LeaseWord.
  uint8_t unread;
  uint16_t reserved = 0;
};

// Never reaches a user. The server does not answer for the key just now, and has changed nothing.
inline constexpr Code kMoved{128};

static_assert(Wire<MovedRecord> && sizeof(MovedRecord) == 32);
static_assert(Wire<Hello> && sizeof(Hello) == 8 && Wire<Welcome> && sizeof(Welcome) == 80);
static_assert(Wire<Request> && sizeof(Request) == 32 && Wire<Reply> && sizeof(Reply) == 40);

inline constexpr size_t kMaxRequestBody = kMaxMessageBytes - sizeof(Request);
inline constexpr size_t kMaxReplyBody = kMaxMessageBytes - sizeof(Reply);

inline constexpr size_t kMaxRecordIds = kMaxReplyBody / sizeof(RecordId);
inline constexpr size_t kMaxLeaseRequests = kMaxRequestBody / sizeof(LeaseRequest);

// Checks the magic and the version of the other end's Hello.
Result<Hello> TakeHello(std::string_view& message);

// Statistics travel as lines of "name value".
using Stats = std::map<std::string, double>;
std::string EncodeStats(const Stats& stats);
Result<Stats> DecodeStats(std::string_view text);

}  // namespace leasekv::proto
