#include "model/forms/fields.h"

#include <algorithm>
#include <cmath>
#include <deque>
#include <nlohmann/json.hpp>
#include <set>
#include <tuple>

#include "common/number_text.h"

namespace leasekv::model {
namespace {

using Json = nlohmann::json;

constexpr double kSmallestMagnitude = 1e-30;

bool Contains(Range range, double value) {
  if (range.whole && value != std::floor(value)) return false;
  if (range.open) return value > range.least && value < range.most;
  return value >= range.least && value <= range.most;
}

std::string Describe(Range range) {
  const std::string least = Decimal(range.least);
  const std::string most = Decimal(range.most);
  if (range.open) return StrCat("a number above ", least, " and below ", most);
  return StrCat(range.whole ? "a whole number" : "a number", " from ", least, " to ", most);
}

std::string Describe(const Json& value) {
  if (value.is_number()) return Decimal(value.get<double>());
  if (value.is_string()) return StrCat("the text ", Quote(value.get<std::string>()));
  if (value.is_array()) return value.empty() ? "an empty list" : "a list";
  if (value.is_boolean()) return value.get<bool>() ? "true" : "false";
  return value.is_null() ? "null" : "an object";
}

// The parser alone would keep the last of two fields with one name. Throws as the parser does.
std::optional<std::string> FindRepeatedField(std::string_view text) {
  using enum Json::parse_event_t;
  std::vector<std::set<std::string>> open_objects;
  std::optional<std::string> repeated;
  const auto watch = [&](int /*depth*/, Json::parse_event_t event, Json& parsed) {
    if (event == object_start) open_objects.emplace_back();
    if (event == object_end) open_objects.pop_back();
    if (event == key) {
      const auto& name = parsed.get_ref<const std::string&>();
      if (!open_objects.back().insert(name).second) repeated = name;
    }
    // Keeps no list item, because with a callback the parser scans the whole list after each object
    // in it, which takes quadratic time.
    return event == object_start || event == array_start || event == key;
  };
  std::ignore = Json::parse(text, watch);
  return repeated;
}

Result<Json> ParseJson(std::string_view text) {
  try {
    const std::optional<std::string> repeated = FindRepeatedField(text);
    if (!repeated) return Json::parse(text);
    return Error(Code::kInvalidArgument, "the field ", Quote(*repeated),
                 " is given twice: remove one");
  } catch (const Json::exception& error) {
    constexpr size_t kLongest = 300;
    std::string_view reason = error.what();
    reason.remove_prefix(reason.find(' ') + 1);  // The library's own error number.
    return Error(Code::kInvalidArgument,
                 "the case is not valid JSON: ", Escape(reason.substr(0, kLongest)));
  }
}

std::string MemberPath(std::string_view object, std::string_view name) {
  return StrCat(object, object.empty() ? "" : ".", name);
}

}  // namespace

struct Field::Document {
  struct Object {
    const Json* value;
    std::string path;
    std::vector<std::string> known;
  };

  Json root;
  std::deque<Object> objects;  // Those that have been read.
  Status fault;
};

Result<Field> Field::Parse(std::string_view json) {
  constexpr std::string_view kShape = R"(one object such as {"model": "lru", "inputs": {...}})";
  if (Trim(json).empty()) return Error(Code::kInvalidArgument, "the case is empty: give ", kShape);
  if (json.find('\0') != std::string_view::npos) {
    return Error(Code::kInvalidArgument, "the case is binary or UTF-16: save it as UTF-8 text");
  }
  const auto document = std::make_shared<Document>();
  LEASEKV_ASSIGN_OR_RETURN(document->root, ParseJson(json));
  const Json& root = document->root;
  if (!root.is_object()) {
    return Error(Code::kInvalidArgument, "the case must be ", kShape, ", not ", Describe(root));
  }
  return Field(document, &root, "").Object();
}

bool Field::is_text() const { return value_ && value_->is_string(); }

std::string Field::Text() const {
  if (is_text()) return value_->get<std::string>();
  Expected("a name in quotes");
  return "";
}

bool Field::Flag() const {
  if (value_ && value_->is_boolean()) return value_->get<bool>();
  if (value_) Expected("true or false");
  return false;
}

double Field::Number(Range range, std::optional<double> fallback) const {
  if (!value_ && fallback) return *fallback;
  if (!value_ || !value_->is_number() || !Contains(range, value_->get<double>())) {
    Expected(Describe(range));
    return 1;
  }
  const auto number = value_->get<double>();
  if (number != 0 && std::abs(number) < kSmallestMagnitude) {
    Expected(StrCat("no nearer to 0 than ", Decimal(kSmallestMagnitude)));
  }
  return number;
}

size_t Field::Count(Range range, std::optional<double> fallback) const {
  return static_cast<size_t>(Number(range, fallback));
}

Field Field::Object() const {
  static const Json empty = Json::object();
  Field object = *this;
  if (!value_ || !value_->is_object()) {
    Expected("an object");
    object.value_ = &empty;
  }
  object.known_ = &document_->objects.emplace_back(Document::Object{object.value_, path_}).known;
  return object;
}

void Field::ForEach(std::string_view items, const std::function<void(const Field&)>& read) const {
  if (!value_ || !value_->is_array() || value_->empty()) {
    return Expected(StrCat("a list of ", items));
  }
  for (size_t i = 0; i < value_->size(); ++i) {
    read({document_, &(*value_)[i], StrCat(path_, "[", i, "]")});
  }
}

std::vector<double> Field::Numbers(Range range) const {
  std::vector<double> numbers;
  ForEach("numbers", [&](const Field& item) { numbers.push_back(item.Number(range)); });
  return numbers;
}

std::vector<std::vector<double>> Field::Table(Range range) const {
  std::vector<std::vector<double>> rows;
  ForEach("lists of numbers", [&](const Field& row) { rows.push_back(row.Numbers(range)); });
  return rows;
}

std::vector<Field> Field::Objects() const {
  std::vector<Field> objects;
  ForEach("objects", [&](const Field& item) { objects.push_back(item.Object()); });
  return objects;
}

Field Field::operator[](const std::string& name) const {
  if (std::ranges::count(*known_, name) == 0) known_->push_back(name);
  const auto found = value_->find(name);
  return {document_, found == value_->end() ? nullptr : &*found, MemberPath(path_, name)};
}

void Field::Exclude(const std::string& name, std::initializer_list<const char*> others) const {
  for (const char* other : others) {
    if (!Has(other) || !Has(name)) continue;
    (*this)[name].Fault(StrCat("and ", MemberPath(path_, other), " are alternatives: remove one"));
  }
}

void Field::Fault(std::string_view problem) const {
  if (FirstFault().ok()) document_->fault = Error(Code::kInvalidArgument, path_, " ", problem);
}

void Field::Expected(std::string_view wanted) const {
  Fault(value_ ? StrCat("must be ", wanted, ", not ", Describe(*value_))
               : StrCat("is missing: give ", wanted));
}

Status Field::FirstFault() const { return document_->fault; }

Status Field::Finish() const {
  for (const auto& [value, path, known] : document_->objects) {
    for (auto member = value->begin(); member != value->end(); ++member) {
      if (std::ranges::count(known, member.key()) > 0) continue;
      return Error(Code::kInvalidArgument, "unknown field ", Quote(MemberPath(path, member.key())),
                   Suggestion(member.key(), known));
    }
  }
  return FirstFault();
}

std::string Suggestion(std::string_view word, std::span<const std::string> candidates) {
  const std::string nearest = Nearest(word, candidates);
  if (!nearest.empty()) return StrCat(": did you mean ", Quote(nearest), "?");
  std::string list;
  for (const std::string& candidate : candidates) list += (list.empty() ? "" : ", ") + candidate;
  return ": use one of " + list;
}

}  // namespace leasekv::model
