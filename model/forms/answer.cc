#include "model/forms/answer.h"

#include <array>
#include <cmath>
#include <cstdio>

#include "common/number_text.h"

namespace leasekv::model {
namespace {

// `text` is UTF-8.
std::string JsonString(std::string_view text) {
  std::string json = "\"";
  for (const char letter : text) {
    if (static_cast<unsigned char>(letter) < ' ') {
      std::array<char, 8> escape;
      std::snprintf(escape.data(), escape.size(), "\\u%04x", static_cast<unsigned char>(letter));
      json += escape.data();
      continue;
    }
    if (letter == '"' || letter == '\\') json += '\\';
    json += letter;
  }
  return json + '"';
}

}  // namespace

Answer& Answer::Add(std::string_view name, std::optional<double> number) {
  return AddField(name, number ? Number(*number, name) : "null");
}

Answer& Answer::Add(std::string_view name, const std::vector<double>& numbers) {
  return AddField(name, List(numbers, name));
}

Answer& Answer::Add(std::string_view name, const std::vector<std::vector<double>>& rows) {
  std::string json;
  for (const auto& row : rows) json += StrCat(json.empty() ? "\n  " : ",\n  ", List(row, name));
  return AddField(name, StrCat("[", json, "\n]"));
}

Answer& Answer::Add(std::string_view name, const Answer& object) {
  if (overflow_.ok()) overflow_ = object.overflow_;
  return AddField(name, StrCat("{", object.fields_, "\n}"));
}

Result<std::string> Answer::Text() const {
  LEASEKV_RETURN_IF_ERROR(overflow_);
  return StrCat("{", fields_, "\n}\n");
}

std::string Answer::Number(double value, std::string_view name) {
  if (!std::isfinite(value) && overflow_.ok()) {
    overflow_ = Error(Code::kInvalidArgument, name,
                      " is beyond the range of a double: give less extreme inputs");
  }
  return Exact(value);
}

std::string Answer::List(std::span<const double> numbers, std::string_view name) {
  std::string json;
  for (const double number : numbers) json += (json.empty() ? "" : ", ") + Number(number, name);
  return StrCat("[", json, "]");
}

Answer& Answer::AddField(std::string_view name, std::string_view json) {
  fields_ += StrCat(fields_.empty() ? "\n  " : ",\n  ", JsonString(name), ": ");
  for (const char letter : json) {
    fields_ += letter;
    if (letter == '\n') fields_ += "  ";
  }
  return *this;
}

}  // namespace leasekv::model
