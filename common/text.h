#pragma once

#include <span>
#include <string>
#include <string_view>
#include <type_traits>
#include <vector>

namespace leasekv {

// Joins strings and integers.
template <typename... Parts>
std::string StrCat(const Parts&... parts) {
  std::string text;
  const auto append = [&text]<typename Part>(const Part& part) {
    if constexpr (std::is_integral_v<Part>) {
      text += std::to_string(part);
    } else {
      text += part;
    }
  };
  (append(parts), ...);
  return text;
}

// Makes foreign bytes safe for a log or a terminal: all but printable ASCII becomes \xNN.
std::string Escape(std::string_view bytes);

// Escape, in quotes, and cut short when long.
std::string Quote(std::string_view bytes);

// Drops a UTF-8 byte order mark from the front.
inline std::string_view WithoutByteOrderMark(std::string_view text) {
  return text.starts_with("\xEF\xBB\xBF") ? text.substr(3) : text;
}

// Drops white space at both ends, and a UTF-8 byte order mark.
std::string_view Trim(std::string_view text);

std::string Lowercase(std::string_view text);

// Keeps empty parts, so there is always one part more than there are separators.
std::vector<std::string_view> SplitAt(std::string_view text, char separator);

// Whether it has 1 to `max_bytes` bytes, each an ASCII letter or digit, or in `punctuation`.
bool IsPlainName(std::string_view name, size_t max_bytes, std::string_view punctuation);

// The candidate that `word` is most likely a typing mistake for, or "" when none is close.
std::string Nearest(std::string_view word, std::span<const std::string> candidates);

// Ends a message about an unknown name: "; did you mean <prefix><nearest>?", or, when no candidate
// is close, "; --help lists them".
std::string SuggestName(std::string_view word, std::span<const std::string> candidates,
                        std::string_view prefix = "");

}  // namespace leasekv
