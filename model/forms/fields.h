#pragma once

#include <initializer_list>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "common/result.h"

namespace leasekv::model {

// The numbers that a field accepts. None is so large or so near 0 that a model overflows.
struct Range {
  double least = 0;
  double most = 1e30;
  bool whole = false;
  bool open = false;  // The two ends are excluded.
};

inline constexpr Range kAnyNumber = {.least = -1e30};
inline constexpr Range kNotNegative = {};
inline constexpr Range kPositive = {.open = true};
inline constexpr Range kCount = {.least = 1, .most = 1e15, .whole = true};

// One object in a JSON document, read field by field. A read that fails records the error and
// returns a placeholder. So a caller reads all that it needs, and uses the values only if Finish
// then succeeds.
class Fields {
 public:
  static Result<Fields> Parse(std::string_view json);

  // Asking about a field or reading it marks the field as known, so Finish does not refuse it.
  bool Has(const std::string& name);
  void Allow(const std::string& name) { Has(name); }

  double Number(const std::string& name, Range range, std::optional<double> fallback = {});
  size_t Count(const std::string& name, Range range = kCount, std::optional<double> fallback = {});
  bool Flag(const std::string& name);
  std::string Text(const std::string& name);
  Fields Object(const std::string& name);

  // Lists must not be empty.
  std::vector<double> Numbers(const std::string& name, Range range);
  std::vector<std::vector<double>> Table(const std::string& name, Range range);
  std::vector<Fields> Objects(const std::string& name);

  // A list in which "text" is short for {"name": "text"}.
  std::vector<Fields> NamedObjects(const std::string& name);

  // Records an error if the object has `name` along with any of `others`.
  void Exclude(const std::string& name, std::initializer_list<const char*> others);

  // `problem` continues a sentence that begins with the field's path.
  void Fault(const std::string& name, std::string_view problem);

  // The first fault so far, in the whole document.
  Status FirstFault() const;

  // Like FirstFault, but an unknown field is reported first, because a misspelt name is often the
  // reason why another field is missing.
  Status Finish() const;

 private:
  struct Document;
  struct Node;

  Fields(std::shared_ptr<Document> document, Node* node)
      : document_(std::move(document)), node_(node) {}

  std::shared_ptr<Document> document_;
  Node* node_;  // Owned by the document.
};

// ": did you mean ...?" if `word` is near a candidate, or else a list of them all.
std::string Suggestion(std::string_view word, std::span<const std::string> candidates);

}  // namespace leasekv::model
