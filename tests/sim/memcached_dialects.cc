#include "tests/sim/memcached_dialects.h"

#include "common/result.h"

namespace leasekv::sim {
namespace {

std::string MetaRequest(const proto::Command& command) {
  const auto store = [&command](const std::string& flags) {
    return StrCat("ms ", command.key, " ", command.value.size(), " ", flags, "\r\n", command.value,
                  "\r\n");
  };
  switch (command.op) {
    case proto::Op::kSet:
      return store(StrCat("F", command.flags));
    case proto::Op::kAdd:
      return store(StrCat("ME F", command.flags));
    case proto::Op::kCompareAndSet:
      return store(StrCat("C", command.version, " F", command.flags));
    case proto::Op::kAppend:
      return store("MA");
    case proto::Op::kIncrement:
      return StrCat("ma ", command.key, " v D", command.version, "\r\n");
    case proto::Op::kDelete:
      return StrCat("md ", command.key, "\r\n");
    default:
      return StrCat("mg ", command.key, " v f c\r\n");
  }
}

Status StatusOfLine(std::string_view line) {
  constexpr auto kCodes = std::to_array<std::pair<std::string_view, Code>>({
      {"VA", Code::kOk},
      {"HD", Code::kOk},
      {"EN", Code::kNotFound},
      {"NF", Code::kNotFound},
      {"NS", Code::kAlreadyExists},
      {"EX", Code::kVersionMismatch},
      {"SERVER_ERROR out of memory", Code::kNoRoom},
      {"SERVER_ERROR storage error", Code::kStorageError},
      {"SERVER_ERROR unknown outcome", Code::kUnknownOutcome},
      {"SERVER_ERROR", Code::kUnavailable},  // It must have changed nothing.
  });
  for (const auto& [start, code] : kCodes) {
    if (line.starts_with(start)) return Status(code);
  }
  return Error(Code::kProtocolError, "the memcached port said ", Quote(line));
}

std::optional<GetResult> TakeMetaReply(std::string& input) {
  const size_t end = input.find("\r\n");
  if (end == std::string::npos) return std::nullopt;
  const std::string line = input.substr(0, end);
  GetResult result{StatusOfLine(line)};
  size_t taken = end + 2;
  if (line.starts_with("VA ")) {
    const size_t size = std::stoull(line.substr(3));
    if (input.size() < end + size + 4) return std::nullopt;
    result.value = input.substr(end + 2, size);
    taken += size + 2;
    if (const size_t flags = line.find(" f"); flags != std::string::npos) {
      result.info.flags = std::stoull(line.substr(flags + 2));
      result.info.version = std::stoull(line.substr(line.find(" c") + 2));
    }
  }
  input.erase(0, taken);
  return result;
}

enum BinaryOpcode : char {
  kBinaryGet = 0,
  kBinarySet = 1,
  kBinaryAdd = 2,
  kBinaryDelete = 4,
  kBinaryIncrement = 5,
  kBinaryAppend = 14,
};

std::string ToBigEndian(uint64_t number, size_t size) {
  std::string bytes(size, '\0');
  for (; size > 0; number >>= 8) bytes[--size] = static_cast<char>(number);
  return bytes;
}

uint64_t FromBigEndian(std::string_view bytes) {
  uint64_t number = 0;
  for (const unsigned char byte : bytes) number = number << 8 | byte;
  return number;
}

std::string BinaryRequest(const proto::Command& command) {
  const auto packet = [&command](char opcode, const std::string& extras = "", uint64_t cas = 0) {
    const std::string body = StrCat(extras, command.key, command.value);
    return StrCat(std::string{'\x80', opcode}, ToBigEndian(command.key.size(), 2),
                  ToBigEndian(extras.size(), 1), ToBigEndian(0, 3), ToBigEndian(body.size(), 4),
                  ToBigEndian(0, 4), ToBigEndian(cas, 8), body);
  };
  const std::string flags_and_expiry = ToBigEndian(command.flags, 4) + ToBigEndian(0, 4);
  switch (command.op) {
    case proto::Op::kSet:
      return packet(kBinarySet, flags_and_expiry);
    case proto::Op::kAdd:
      return packet(kBinaryAdd, flags_and_expiry);
    case proto::Op::kCompareAndSet:  // Zero would compare nothing. No record has either version.
      return packet(kBinarySet, flags_and_expiry,
                    command.version != 0 ? command.version : UINT64_MAX);
    case proto::Op::kAppend:
      return packet(kBinaryAppend);
    case proto::Op::kIncrement:
      return packet(kBinaryIncrement, ToBigEndian(command.version, 8) + ToBigEndian(0, 8) +
                                          ToBigEndian(UINT32_MAX, 4));
    case proto::Op::kDelete:
      return packet(kBinaryDelete);
    default:
      return packet(kBinaryGet);
  }
}

Status StatusOfResponse(char opcode, uint64_t status, std::string_view text) {
  switch (status) {
    case 0x00:
      return {};
    case 0x01:
      return Status(Code::kNotFound);
    case 0x02:
      return Status(opcode == kBinaryAdd ? Code::kAlreadyExists : Code::kVersionMismatch);
    case 0x05:
      return Status(Code::kAlreadyExists);
    case 0x82:
      return Status(Code::kNoRoom);
    case 0x84:
      return Status(text.starts_with("storage error") ? Code::kStorageError
                                                      : Code::kUnknownOutcome);
    case 0x86:
      return Status(Code::kUnavailable);  // It must have changed nothing.
    default:
      return Error(Code::kProtocolError, "the memcached port said ", status, ", ", Quote(text));
  }
}

std::optional<GetResult> TakeBinaryReply(std::string& input) {
  constexpr size_t kHeaderBytes = 24;
  const auto field = [&input](size_t at, size_t size) {
    return FromBigEndian(std::string_view(input).substr(at, size));
  };
  if (input.size() < kHeaderBytes || input.size() < kHeaderBytes + field(8, 4)) return std::nullopt;
  const size_t extras = field(4, 1);
  const size_t body = field(8, 4);
  const std::string value = input.substr(kHeaderBytes + extras, body - extras);
  GetResult result{StatusOfResponse(input[1], field(6, 2), value)};
  if (result.status.ok()) {
    result.value = input[1] == kBinaryIncrement ? StrCat(FromBigEndian(value)) : value;
    result.info.flags = field(kHeaderBytes, extras);
    result.info.version = field(16, 8);
  }
  input.erase(0, kHeaderBytes + body);
  return result;
}

}  // namespace

const MemcachedDialect kMetaDialect{MetaRequest, TakeMetaReply};
const MemcachedDialect kBinaryDialect{BinaryRequest, TakeBinaryReply};

}  // namespace leasekv::sim
