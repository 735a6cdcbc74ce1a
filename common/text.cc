#include "common/text.h"

#include <algorithm>
#include <cctype>
#include <numeric>

namespace leasekv {
namespace {

size_t EditDistance(std::string_view a, std::string_view b) {
  std::vector<size_t> row(b.size() + 1);
  std::iota(row.begin(), row.end(), 0);
  for (const char letter : a) {
    size_t diagonal = row[0]++;
    for (size_t j = 1; j <= b.size(); ++j) {
      const size_t replace = diagonal + (letter == b[j - 1] ? 0 : 1);
      diagonal = row[j];
      row[j] = std::min({replace, row[j] + 1, row[j - 1] + 1});
    }
  }
  return row.back();
}

}  // namespace

std::string Escape(std::string_view bytes) {
  constexpr std::string_view kHex = "0123456789abcdef";
  std::string text;
  for (const unsigned char byte : bytes) {
    if (byte >= ' ' && byte <= '~') {
      text += static_cast<char>(byte);
    } else {
      text += {'\\', 'x', kHex[byte >> 4], kHex[byte & 15]};
    }
  }
  return text;
}

std::string Quote(std::string_view bytes) {
  constexpr size_t kLongest = 200;
  return StrCat("'", Escape(bytes.substr(0, kLongest)), bytes.size() > kLongest ? "...'" : "'");
}

std::string_view Trim(std::string_view text) {
  constexpr std::string_view kSpace = " \t\r\n\f\v";
  text = WithoutByteOrderMark(text);
  const size_t first = text.find_first_not_of(kSpace);
  if (first == std::string_view::npos) return {};
  return text.substr(first, text.find_last_not_of(kSpace) - first + 1);
}

std::string Lowercase(std::string_view text) {
  std::string lower(text);
  for (char& letter : lower) letter = static_cast<char>(std::tolower(letter & 0xff));
  return lower;
}

std::vector<std::string_view> SplitAt(std::string_view text, char separator) {
  std::vector<std::string_view> parts;
  for (size_t end = text.find(separator); end != text.npos; end = text.find(separator)) {
    parts.push_back(text.substr(0, end));
    text.remove_prefix(end + 1);
  }
  parts.push_back(text);
  return parts;
}

bool IsPlainName(std::string_view name, size_t max_bytes, std::string_view punctuation) {
  const auto allowed = [punctuation](unsigned char letter) {
    return (letter < 128 && std::isalnum(letter) != 0) ||
           punctuation.find(static_cast<char>(letter)) != std::string_view::npos;
  };
  return !name.empty() && name.size() <= max_bytes &&
         std::all_of(name.begin(), name.end(), allowed);
}

std::string Nearest(std::string_view word, std::span<const std::string> candidates) {
  std::string nearest;
  size_t best = std::max<size_t>(2, word.size() / 3) + 1;
  for (const std::string& candidate : candidates) {
    const bool abbreviates = word.size() >= 3 && candidate.starts_with(word);
    const bool spells_out = candidate.size() >= 3 && word.starts_with(candidate);
    size_t distance = EditDistance(word, candidate);
    if (abbreviates) distance = std::min<size_t>(distance, 1);
    if (spells_out) distance = std::min<size_t>(distance, 2);
    if (distance < best) {
      best = distance;
      nearest = candidate;
    }
  }
  return nearest;
}

std::string SuggestName(std::string_view word, std::span<const std::string> candidates,
                        std::string_view prefix) {
  const std::string nearest = Nearest(word, candidates);
  return nearest.empty() ? "; --help lists them" : StrCat("; did you mean ", prefix, nearest, "?");
}

}  // namespace leasekv
