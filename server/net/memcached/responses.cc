// Some clients match on the texts of errors, so those that memcached has are the same here.

#include "server/net/memcached/responses.h"

#include "server/engine/chosen_version.h"
#include "server/net/memcached/replies.h"
#include "server/net/memcached/stats.h"
#include "server/net/memcached/words.h"

namespace leasekv::server::memcached {
namespace {

template <typename Number>
std::array<char, sizeof(Number)> BigEndian(Number number) {
  auto bytes = std::bit_cast<std::array<char, sizeof(Number)>>(number);
  std::ranges::reverse(bytes);
  return bytes;
}

// All of a response but its value's bytes.
struct Head {
  ResponseStatus status = ResponseStatus::kSuccess;
  std::string_view extras;
  std::string_view key;
  size_t value_bytes = 0;
  uint64_t cas = 0;
};

void WriteHead(const Packet& request, const Head& head, TcpStream& out) {
  std::array<char, kHeaderBytes> header;
  char* at = header.data();
  const auto add = [&at](auto number) { at = CopyTo(at, BytesOf(BigEndian(number))); };
  add(kResponseMagic);
  add(request.opcode);
  add(static_cast<uint16_t>(head.key.size()));
  add(static_cast<uint8_t>(head.extras.size()));
  add(uint8_t{0});  // The data type.
  add(head.status);
  add(static_cast<uint32_t>(head.extras.size() + head.key.size() + head.value_bytes));
  add(request.opaque);
  add(head.cas);
  for (const std::string_view part : {BytesOf(header), head.extras, head.key}) out.Write(part);
}

void RespondWithMiss(const Packet& request, std::string_view key, TcpStream& out) {
  if (request.fetches() && request.is_quiet) return;
  if (request.returns_key)
    return WriteHead(request, {.status = ResponseStatus::kNotFound, .key = key}, out);
  if (request.extends()) return Respond(request, ResponseStatus::kNotStored, "Not stored.", out);
  Respond(request, ResponseStatus::kNotFound, "Not found", out);
}

void RespondWithFailure(const Packet& request, const Status& status, TcpStream& out) {
  const auto respond = [&](ResponseStatus which, std::string_view text) {
    Respond(request, which, text, out);
  };
  switch (status.code()) {
    case Code::kAlreadyExists:
    case Code::kVersionMismatch:
      return respond(ResponseStatus::kExists, "Data exists for key.");
    case Code::kNoRoom:
      return respond(ResponseStatus::kOutOfMemory, "Out of memory allocating item");
    case Code::kPermissionDenied:
      return respond(ResponseStatus::kNotAuthorized, status.message());
    case Code::kInvalidArgument:
      if (request.action == Packet::Action::kFlush)
        return respond(ResponseStatus::kInvalid, status.message());
      if (!request.counts()) return respond(ResponseStatus::kTooLarge, "Too large.");
      return respond(ResponseStatus::kNotANumber, "Non-numeric server-side value for incr or decr");
    case Code::kStorageError:
    case Code::kUnknownOutcome:
      return respond(ResponseStatus::kInternalError, ReasonFor(status));
    default:
      return respond(ResponseStatus::kTemporaryFailure, ReasonFor(status));
  }
}

void RespondWithStats(const Packet& request, std::string_view group, const proto::Stats& stats,
                      TcpStream& out) {
  const std::optional<Figures> figures = FiguresOf(group, stats);
  if (!figures) return RespondWithMiss(request, group, out);
  for (const auto& [name, value] : *figures) {
    WriteHead(request, {.key = name, .value_bytes = value.size()}, out);
    out.Write(value);
  }
  WriteHead(request, {}, out);
}

}  // namespace

void Respond(const Packet& request, ResponseStatus status, std::string_view text, TcpStream& out) {
  WriteHead(request, {.status = status, .value_bytes = text.size()}, out);
  out.Write(text);
}

bool RespondWithOutcome(const Packet& request, std::string_view key, const Outcome& outcome,
                        TcpStream& out) {
  const uint64_t cas = CasOf(outcome.version);
  if (outcome.status.IsNotFound()) {
    RespondWithMiss(request, key, out);
  } else if (!outcome.status.ok()) {
    RespondWithFailure(request, outcome.status, out);
  } else if (request.fetches() || request.action == Packet::Action::kTouch) {
    WriteHead(request,
              {.extras = BytesOf(BigEndian(outcome.flags)),
               .key = request.returns_key ? key : "",
               .value_bytes = request.fetches() ? outcome.value().size() : 0,
               .cas = cas},
              out);
    return request.fetches();
  } else if (request.is_quiet) {
    return false;
  } else if (request.action == Packet::Action::kStats) {
    RespondWithStats(request, key, *proto::DecodeStats(outcome.value()), out);
  } else if (request.counts()) {
    uint64_t count = 0;
    ReadNumber(outcome.value(), count);
    WriteHead(request, {.value_bytes = sizeof(count), .cas = cas}, out);
    out.Write(BytesOf(BigEndian(count)));
  } else {
    const bool stores =
        request.action != Packet::Action::kDelete && request.action != Packet::Action::kFlush;
    WriteHead(request, {.cas = stores ? cas : 0}, out);
  }
  return false;
}

}  // namespace leasekv::server::memcached
