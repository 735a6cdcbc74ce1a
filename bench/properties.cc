#include "bench/properties.h"

#include <algorithm>
#include <charconv>
#include <sstream>

#include "common/text.h"

namespace leasekv::bench {
namespace {

// Removes the backslash that continues `line`, if there is one. A pair is an escaped backslash.
bool TakeContinuation(std::string& line) {
  const size_t backslashes = line.size() - (line.find_last_not_of('\\') + 1);
  if (backslashes % 2 == 0) return false;
  line.pop_back();
  return true;
}

// No setting of ours holds more than ASCII, so any other \uXXXX stays as it was written.
std::string Unescape(std::string_view text) {
  constexpr std::string_view kLetters = "tnrf";
  constexpr std::string_view kControls = "\t\n\r\f";
  std::string plain;
  for (size_t i = 0; i < text.size(); ++i) {
    if (text[i] != '\\' || i + 1 == text.size()) {
      plain += text[i];
    } else if (text[++i] != 'u') {
      const size_t control = kLetters.find(text[i]);
      plain += control == std::string_view::npos ? text[i] : kControls[control];
    } else {
      const std::string_view hex = text.substr(i + 1, 4);
      unsigned code = 0;
      const char* end = std::from_chars(hex.data(), hex.data() + hex.size(), code, 16).ptr;
      const bool ascii = end - hex.data() == 4 && code < 0x80;
      plain += ascii ? std::string(1, static_cast<char>(code)) : "\\u";
      if (ascii) i += hex.size();
    }
  }
  return plain;
}

Property Split(std::string_view entry, int line) {
  constexpr std::string_view kSeparators = "=: \t\f";
  size_t end = 0;
  while (end < entry.size() && kSeparators.find(entry[end]) == std::string_view::npos) {
    end = std::min(end + (entry[end] == '\\' ? 2 : 1), entry.size());
  }
  std::string_view value = Trim(entry.substr(end));
  if (value.starts_with('=') || value.starts_with(':')) value = Trim(value.substr(1));
  return {Unescape(entry.substr(0, end)), Unescape(value), line};
}

}  // namespace

std::vector<Property> ParseProperties(std::string_view text) {
  std::vector<Property> properties;
  std::istringstream lines{std::string(text)};
  std::string line;
  for (int number = 1; std::getline(lines, line); ++number) {
    std::string entry(Trim(line));
    if (entry.empty() || entry[0] == '#' || entry[0] == '!') continue;
    const int first_line = number;
    for (; TakeContinuation(entry) && std::getline(lines, line); ++number) entry += Trim(line);
    if (entry.empty()) continue;

    Property property = Split(entry, first_line);
    std::erase_if(properties, [&](const Property& old) { return old.name == property.name; });
    properties.push_back(std::move(property));
  }
  return properties;
}

}  // namespace leasekv::bench
