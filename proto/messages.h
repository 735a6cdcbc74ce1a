#pragma once

#include <array>
#include <cstdint>
#include <map>
#include <string>
#include <string_view>

#include "common/bytes.h"
#include "common/result.h"
#include "common/transport/channel.h"
#include "proto/command.h"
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

// Followed by optional fields, and if `rdma_port` is zero by the reason.
struct Welcome {
  Geometry geometry;
  Ticket ticket{};
  uint64_t shm_id = 0;
  uint64_t cluster_id = 0;  // ClusterId of its name, for a member.
  uint16_t rdma_port = 0;
  uint8_t rdma_traffic_class = 0;  // For a client that has none of its own.
  std::array<uint8_t, 3> reserved{};
  uint16_t fields_size = 0;
};

inline std::string ShmSocketName(uint64_t shm_id) { return StrCat("leasekv-", shm_id); }

inline constexpr size_t kMaxPrefetchKeys = 32;
inline constexpr uint32_t kPrefetchForWrites = 1;  // In a kPrefetch's flags.

using LeaseForUnits = std::chrono::duration<uint8_t, std::ratio<1, 4>>;

// Followed by the optional fields, the key, and as much of the value as fits.
struct Request {
  Op op{};
  uint8_t lease_for = 0;  // In LeaseForUnits: how long the record is then promised.
  uint16_t key_size = 0;
  uint16_t id = 0;  // Comes back in the reply.
  uint16_t fields_size = 0;
  uint32_t value_size = 0;
  uint32_t flags = 0;
  int64_t ttl_ns = 0;
  uint64_t version = 0;
};

// Followed by the optional fields, and as much of the value as fits or a failure's message.
struct Reply {
  Op op{};
  Code code = Code::kOk;
  uint16_t trust_ms = 0;  // The trust term that this reply grants, from when the request was sent.
  uint16_t id = 0;
  uint16_t fields_size = 0;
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

// These never reach a user, and both mean that nothing has changed.
inline constexpr Code kMoved{128};          // The server does not answer for the key just now.
inline constexpr Code kOverSizeLimit{130};  // See Modifiers::size_limit.
// Nor do these: for a transaction with keys in several shards, and for a step that did not run.
inline constexpr Code kCrossShard{131};
inline constexpr Code kSkipped{132};

static_assert(Wire<MovedRecord> && sizeof(MovedRecord) == 32);
static_assert(Wire<Hello> && sizeof(Hello) == 8 && Wire<Welcome> && sizeof(Welcome) == 72);
static_assert(Wire<Request> && sizeof(Request) == 32 && Wire<Reply> && sizeof(Reply) == 40);

inline constexpr size_t kMaxRequestBody = kMaxMessageBytes - sizeof(Request);
inline constexpr size_t kMaxReplyBody = kMaxMessageBytes - sizeof(Reply);

inline constexpr size_t kMaxRecordIds = kMaxReplyBody / sizeof(RecordId);
inline constexpr size_t kMaxLeaseRequests = kMaxRequestBody / sizeof(LeaseRequest);

// Checks the magic and the version of the other end's Hello.
Result<Hello> TakeHello(std::string_view& message);

// An optional field is this header and `size` bytes. A request's field must be understood, unless
// its tag is a hint's. Any other unknown field is skipped.
struct FieldHeader {
  static constexpr uint16_t kFirstHint = 0x8000;
  uint16_t tag;
  uint16_t size;
};

struct Field {
  uint16_t tag;
  std::string_view bytes;
};
// Removes the first of `fields`. Gives nothing if that is cut short.
std::optional<Field> TakeField(std::string_view& fields);

// These append to `fields`.
void EncodeFields(const Modifiers& modifiers, std::string& fields);
void EncodeFields(const Details& details, std::string& fields);
// Malformed fields are kProtocolError, and a modifier that this release lacks is kUnsupported.
Status DecodeFields(std::string_view fields, Modifiers& modifiers);
Status DecodeFields(std::string_view fields, Details& details);

// Whether its keys and times are within their limits.
inline Status CheckArguments(const Command& command) {
  const Modifiers& modifiers = *command.modifiers;
  if (command.Is(kOnKey) || !command.key.empty())
    LEASEKV_RETURN_IF_ERROR(CheckKeySize(command.key.size()));
  if (command.op == Op::kRename) LEASEKV_RETURN_IF_ERROR(CheckKeySize(command.value.size()));
  if (command.lease_for != 0ns) LEASEKV_RETURN_IF_ERROR(CheckLeaseFor(command.lease_for));
  if (command.op == Op::kClaimFill) LEASEKV_RETURN_IF_ERROR(CheckLoadLimit(command.ttl));
  const bool is_date = command.Has(kUnixTtl) && command.ttl > 0ns;
  for (const Duration ttl :
       {is_date ? 0ns : command.ttl, modifiers.create_ttl, modifiers.refill_ttl}) {
    if (ttl != 0ns && ttl != kAlreadyOver) LEASEKV_RETURN_IF_ERROR(CheckTtl(ttl));
  }
  return {};
}

// `what` is a part of a request that this server lacks.
Status Unsupported(std::string_view what);

// For a request that breaks the protocol.
Status Malformed(std::string_view why);

// Statistics travel as lines of "name value".
using Stats = std::map<std::string, double>;
std::string EncodeStats(const Stats& stats);
Result<Stats> DecodeStats(std::string_view text);

}  // namespace leasekv::proto
