#include "proto/messages.h"

#include <charconv>

namespace leasekv::proto {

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
