#include "server/net/redis/glob.h"

#include <algorithm>
#include <optional>

namespace leasekv::server::redis {
namespace {

// Takes the rest of a set, which the pattern's end closes too. Returns whether it has the byte.
bool TakeSet(std::string_view& pattern, char byte) {
  const bool is_negated = pattern.starts_with('^');
  if (is_negated) pattern.remove_prefix(1);
  bool has_it = false;
  while (!pattern.empty() && pattern.front() != ']') {
    const bool is_escape = pattern.size() >= 2 && pattern[0] == '\\';
    const bool is_range = !is_escape && pattern.size() >= 3 && pattern[1] == '-';
    const char first = pattern[is_escape ? 1 : 0];
    const char last = is_range ? pattern[2] : first;
    has_it |= std::min(first, last) <= byte && byte <= std::max(first, last);
    pattern.remove_prefix(is_range ? 3 : is_escape ? 2 : 1);
  }
  if (!pattern.empty()) pattern.remove_prefix(1);
  return has_it != is_negated;
}

// Takes what stands for one byte, and returns whether that may be this one.
bool TakeOne(std::string_view& pattern, char byte) {
  const bool is_escape = pattern.size() >= 2 && pattern[0] == '\\';
  const char wanted = pattern[is_escape ? 1 : 0];
  pattern.remove_prefix(is_escape ? 2 : 1);
  if (!is_escape && wanted == '[') return TakeSet(pattern, byte);
  return wanted == byte || (!is_escape && wanted == '?');
}

}  // namespace

// After a mismatch only the last star needs to take more.
bool MatchesGlob(std::string_view pattern, std::string_view text) {
  std::optional<std::pair<std::string_view, std::string_view>> after_star;
  while (!text.empty()) {
    if (pattern.starts_with('*')) {
      pattern.remove_prefix(1);
      if (pattern.empty()) return true;
      after_star = {pattern, text};
    } else if (!pattern.empty() && TakeOne(pattern, text.front())) {
      text.remove_prefix(1);
    } else if (after_star) {
      after_star->second.remove_prefix(1);
      pattern = after_star->first;
      text = after_star->second;
    } else {
      return false;
    }
  }
  return pattern.find_first_not_of('*') == std::string_view::npos;
}

}  // namespace leasekv::server::redis
