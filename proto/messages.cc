#include "proto/messages.h"

#include <charconv>

namespace leasekv::proto {
namespace {

// Each member of these structs is one 8-byte field, whose tag is its place, counted from 1.
template <Wire Fields>
using Words = std::array<uint64_t, sizeof(Fields) / sizeof(uint64_t)>;

template <typename Fields>
void Encode(const Fields& values, std::string& fields) {
  uint16_t tag = 0;
  for (const uint64_t word : std::bit_cast<Words<Fields>>(values)) {
    const FieldHeader header{++tag, sizeof(word)};
    if (word != 0) fields.append(BytesOf(header)).append(BytesOf(word));
  }
}

template <typename Fields>
Status Decode(std::string_view fields, Fields& values, bool must_understand) {
  Words<Fields> words{};
  while (!fields.empty()) {
    std::optional<Field> field = TakeField(fields);
    const bool known = field && field->tag >= 1 && field->tag <= words.size();
    if (!field || (known && field->bytes.size() != sizeof(uint64_t)))
      return Error(Code::kProtocolError, "an optional field has the wrong size");
    if (known) {
      words[field->tag - 1] = *Take<uint64_t>(field->bytes);
    } else if (must_understand && field->tag < FieldHeader::kFirstHint) {
      return Unsupported(StrCat("field ", field->tag));
    }
  }
  values = std::bit_cast<Fields>(words);
  return {};
}

}  // namespace

std::optional<Field> TakeField(std::string_view& fields) {
  const std::optional<FieldHeader> header = Take<FieldHeader>(fields);
  if (!header || header->size > fields.size()) return std::nullopt;
  const Field field{header->tag, fields.substr(0, header->size)};
  fields.remove_prefix(header->size);
  return field;
}

void EncodeFields(const Modifiers& modifiers, std::string& fields) { Encode(modifiers, fields); }
void EncodeFields(const Details& details, std::string& fields) { Encode(details, fields); }

Status DecodeFields(std::string_view fields, Modifiers& modifiers) {
  LEASEKV_RETURN_IF_ERROR(Decode(fields, modifiers, /*must_understand=*/true));
  const uint64_t unknown = modifiers.switches & ~kAllSwitches;
  return unknown == 0 ? Status() : Unsupported(StrCat("switch ", std::countr_zero(unknown)));
}

Status DecodeFields(std::string_view fields, Details& details) {
  return Decode(fields, details, /*must_understand=*/false);
}

Status Unsupported(std::string_view what) {
  return Error(Code::kUnsupported, "the server does not know ", what,
               ", which this call needs; upgrade the server");
}

Status Malformed(std::string_view why) {
  return Error(Code::kProtocolError, "malformed message: ", why,
               "; use a leasekv client library, or see docs/protocol.md");
}

Result<Hello> TakeHello(std::string_view& message) {
  const std::optional<Hello> hello = Take<Hello>(message);
  if (!hello || hello->magic != kMagic) {
    return Error(Code::kProtocolError,
                 "the first message is not a leasekv hello; check that both ends are leasekv, and "
                 "the port");
  }
  if (hello->version != kProtocolVersion) {
    return Error(Code::kProtocolError, "protocol version ", hello->version, " met version ",
                 kProtocolVersion, "; upgrade the older end");
  }
  return *hello;
}

std::string EncodeStats(const Stats& stats) {
  std::string text;
  for (const auto& [name, value] : stats) {
    std::array<char, 32> digits{};
    char* end = std::to_chars(digits.begin(), digits.end(), value).ptr;
    text += StrCat(name, " ", std::string_view(digits.data(), end), "\n");
  }
  return text;
}

Result<Stats> DecodeStats(std::string_view text) {
  Stats stats;
  while (!text.empty()) {
    const std::string_view line = text.substr(0, text.find('\n'));
    text.remove_prefix(std::min(text.size(), line.size() + 1));
    const size_t space = line.find(' ');
    double value = 0;
    if (space == std::string_view::npos ||
        std::from_chars(line.begin() + space + 1, line.end(), value).ec != std::errc()) {
      return Error(Code::kProtocolError, "the server sent a malformed statistic: ", Quote(line));
    }
    stats[Escape(line.substr(0, space))] = value;
  }
  return stats;
}

}  // namespace leasekv::proto
