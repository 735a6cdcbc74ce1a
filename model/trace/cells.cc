#include "model/trace/cells.h"

#include <strings.h>

#include <algorithm>
#include <array>
#include <cmath>

#include "common/number_text.h"

namespace leasekv::model {
namespace {

// No trace records versions, so a cas is taken to succeed if its key is present.
constexpr auto kOpNames = std::to_array<OpName>({
    {"get", Op::kGetOrFill},     {"gets", Op::kGetOrFill},    {"get_lease", Op::kGetOrFill},
    {"read", Op::kGetOrFill},    {"set", Op::kSet},           {"set_lease", Op::kSet},
    {"put", Op::kSet},           {"write", Op::kSet},         {"insert", Op::kSet},
    {"update", Op::kSet},        {"add", Op::kAdd},           {"replace", Op::kReplace},
    {"cas", Op::kReplace},       {"append", Op::kAppend},     {"prepend", Op::kAppend},
    {"incr", Op::kAppend, true}, {"decr", Op::kAppend, true}, {"delete", Op::kDelete},
    {"del", Op::kDelete},        {"remove", Op::kDelete},
});

}  // namespace

std::optional<uint64_t> ParseCount(std::string_view text) {
  if (const std::optional<uint64_t> whole = ParseNumber<uint64_t>(text)) return whole;
  const std::optional<double> number = MayBeThousands(text) ? std::nullopt : ParseDecimal(text);
  if (!number || *number != std::floor(*number) || *number > 0x1p53) return std::nullopt;
  return static_cast<uint64_t>(*number);
}

std::optional<double> ParseDecimal(std::string_view text) {
  std::string pointed;
  if (const size_t comma = text.find(','); comma != text.npos) {
    pointed = text;
    pointed[comma] = '.';
    text = pointed;
  }
  if (text.starts_with('+')) text.remove_prefix(1);
  const std::optional<double> number = ParseNumber<double>(text);
  return number && *number >= 0 && std::isfinite(*number) ? number : std::nullopt;
}

bool MayBeThousands(std::string_view text) {
  if (text.starts_with('+')) text.remove_prefix(1);
  const size_t mark = text.find_first_of(".,");
  return mark >= 1 && mark <= 3 && text[0] != '0' && text.size() == mark + 4 &&
         ParseNumber<uint64_t>(text.substr(mark + 1));
}

bool IsRoundedNumber(std::string_view text) {
  if (text.size() < 7 || (text[1] != '.' && text[1] != ',')) return false;
  return text.substr(text.size() - 4).starts_with("E+") && ParseDecimal(text) >= 1e11;
}

std::optional<OpName> ParseOp(std::string_view text) {
  const auto found = std::find_if(kOpNames.begin(), kOpNames.end(), [&](const OpName& known) {
    return known.name.size() == text.size() &&
           strncasecmp(known.name.data(), text.data(), text.size()) == 0;
  });
  return found == kOpNames.end() ? std::nullopt : std::optional(*found);
}

}  // namespace leasekv::model
