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

}  // namespace

struct Fields::Node {
  std::string PathOf(std::string_view name) const {
    return StrCat(path, path.empty() ? "" : ".", name);
  }

  const Json* Find(const std::string& name) {
    if (std::find(known.begin(), known.end(), name) == known.end()) known.push_back(name);
    const auto found = object->find(name);
    return found == object->end() ? nullptr : &*found;
  }

  const Json* object;
  std::string path;
  std::vector<std::string> known;
};

// The read functions treat a null `value` as a missing field.
struct Fields::Document {
  void Fault(const std::string& path, std::string_view problem) {
    if (fault.ok()) fault = Error(Code::kInvalidArgument, path, " ", problem);
  }

  void Expected(std::string_view wanted, const Json* value, const std::string& path) {
    Fault(path, value ? StrCat("must be ", wanted, ", not ", Describe(*value))
                      : StrCat("is missing: give ", wanted));
  }

  double Number(const Json* value, Range range, const std::string& path) {
    if (!value || !value->is_number() || !Contains(range, value->get<double>())) {
      Expected(Describe(range), value, path);
      return 1;
    }
    const auto number = value->get<double>();
    if (number != 0 && std::abs(number) < kSmallestMagnitude) {
      Expected(StrCat("no nearer to 0 than ", Decimal(kSmallestMagnitude)), value, path);
    }
    return number;
  }

  // Calls `read` with each item and its path.
  template <typename Reader>
  void ForEach(const Json* list, std::string_view items, const std::string& path,
               const Reader& read) {
    if (!list || !list->is_array() || list->empty()) {
      return Expected(StrCat("a list of ", items), list, path);
    }
    for (size_t i = 0; i < list->size(); ++i) read(&(*list)[i], StrCat(path, "[", i, "]"));
  }

  std::vector<double> Numbers(const Json* list, Range range, const std::string& path) {
    std::vector<double> numbers;
    ForEach(list, "numbers", path, [&](const Json* item, const std::string& item_path) {
      numbers.push_back(Number(item, range, item_path));
    });
    return numbers;
  }

  Node* Object(const Json* value, const std::string& path) {
    if (!value || !value->is_object()) {
      Expected("an object", value, path);
      value = &values.emplace_back(Json::object());
    }
    return &nodes.emplace_back(Node{value, path});
  }

  std::deque<Json> values;  // The parsed text, then the objects made up while reading it.
  std::deque<Node> nodes;
  Status fault;
};

Result<Fields> Fields::Parse(std::string_view json) {
  constexpr std::string_view kShape = R"(one object such as {"model": "lru", "inputs": {...}})";
  if (Trim(json).empty()) return Error(Code::kInvalidArgument, "the case is empty: give ", kShape);
  if (json.find('\0') != std::string_view::npos) {
    return Error(Code::kInvalidArgument, "the case is binary or UTF-16: save it as UTF-8 text");
  }
  auto document = std::make_shared<Document>();
  LEASEKV_ASSIGN_OR_RETURN(document->values.emplace_back(), ParseJson(json));
  const Json& root = document->values.front();
  if (!root.is_object()) {
    return Error(Code::kInvalidArgument, "the case must be ", kShape, ", not ", Describe(root));
  }
  Node* const node = document->Object(&root, "");
  return Fields(std::move(document), node);
}

bool Fields::Has(const std::string& name) { return node_->Find(name) != nullptr; }

double Fields::Number(const std::string& name, Range range, std::optional<double> fallback) {
  const Json* value = node_->Find(name);
  return !value && fallback ? *fallback : document_->Number(value, range, node_->PathOf(name));
}

size_t Fields::Count(const std::string& name, Range range, std::optional<double> fallback) {
  return static_cast<size_t>(Number(name, range, fallback));
}

bool Fields::Flag(const std::string& name) {
  const Json* value = node_->Find(name);
  if (value && value->is_boolean()) return value->get<bool>();
  if (value) document_->Expected("true or false", value, node_->PathOf(name));
  return false;
}

std::string Fields::Text(const std::string& name) {
  const Json* value = node_->Find(name);
  if (value && value->is_string()) return value->get<std::string>();
  document_->Expected("a name in quotes", value, node_->PathOf(name));
  return "";
}

Fields Fields::Object(const std::string& name) {
  return {document_, document_->Object(node_->Find(name), node_->PathOf(name))};
}

std::vector<double> Fields::Numbers(const std::string& name, Range range) {
  return document_->Numbers(node_->Find(name), range, node_->PathOf(name));
}

std::vector<std::vector<double>> Fields::Table(const std::string& name, Range range) {
  std::vector<std::vector<double>> rows;
  document_->ForEach(node_->Find(name), "lists of numbers", node_->PathOf(name),
                     [&](const Json* row, const std::string& path) {
                       rows.push_back(document_->Numbers(row, range, path));
                     });
  return rows;
}

std::vector<Fields> Fields::Objects(const std::string& name) {
  std::vector<Fields> objects;
  document_->ForEach(node_->Find(name), "objects", node_->PathOf(name),
                     [&](const Json* item, const std::string& path) {
                       objects.push_back({document_, document_->Object(item, path)});
                     });
  return objects;
}

std::vector<Fields> Fields::NamedObjects(const std::string& name) {
  std::vector<Fields> objects;
  document_->ForEach(node_->Find(name), "names or objects", node_->PathOf(name),
                     [&](const Json* item, const std::string& path) {
                       if (item->is_string()) {
                         Json& object = document_->values.emplace_back();
                         object["name"] = *item;
                         item = &object;
                       }
                       objects.push_back({document_, document_->Object(item, path)});
                     });
  return objects;
}

void Fields::Exclude(const std::string& name, std::initializer_list<const char*> others) {
  for (const char* other : others) {
    if (Has(other) && Has(name)) {
      Fault(name, StrCat("and ", node_->PathOf(other), " are alternatives: remove one"));
    }
  }
}

void Fields::Fault(const std::string& name, std::string_view problem) {
  document_->Fault(node_->PathOf(name), problem);
}

Status Fields::FirstFault() const { return document_->fault; }

Status Fields::Finish() const {
  for (const Node& node : document_->nodes) {
    for (auto field = node.object->begin(); field != node.object->end(); ++field) {
      const std::string& name = field.key();
      if (std::find(node.known.begin(), node.known.end(), name) != node.known.end()) continue;
      return Error(Code::kInvalidArgument, "unknown field ", Quote(node.PathOf(name)),
                   Suggestion(name, node.known));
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
