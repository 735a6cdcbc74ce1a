#pragma once

#include <functional>
#include <memory>
#include <nlohmann/json_fwd.hpp>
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

// A place in a JSON document, which may hold no value. A read that fails records the error and
// returns a placeholder. So a caller reads all that it needs, and uses the values only if Finish
// then succeeds.
class Field {
 public:
  // Returns the document's one object.
  static Result<Field> Parse(std::string_view json);

  bool is_text() const;
  std::string Text() const;
  bool Flag() const;
  double Number(Range range, std::optional<double> fallback = {}) const;
  size_t Count(Range range = kCount, std::optional<double> fallback = {}) const;
  Field Object() const;

  // Lists must not be empty. `items` says what the list should hold, for the error.
  void ForEach(std::string_view items, const std::function<void(const Field&)>& read) const;
  std::vector<double> Numbers(Range range) const;
  std::vector<std::vector<double>> Table(Range range) const;
  std::vector<Field> Objects() const;

  // These are for the results of Parse, Object and Objects. Naming a member marks it as known, so
  // Finish does not refuse it.
  Field operator[](const std::string& name) const;
  void Allow(const std::string& name) const { Has(name); }
  bool Has(const std::string& name) const { return (*this)[name].value_ != nullptr; }
  // Records an error if the object has `name` along with any of `others`.
  void Exclude(const std::string& name, std::initializer_list<const char*> others) const;

  // `problem` continues a sentence that begins with the field's path.
  void Fault(std::string_view problem) const;

  // The first fault so far, in the whole document.
  Status FirstFault() const;

  // Like FirstFault, but an unknown field is reported first, because a misspelt name is often the
  // reason why another field is missing.
  Status Finish() const;

 private:
  struct Document;

  Field(std::shared_ptr<Document> document, const nlohmann::json* value, std::string path)
      : document_(std::move(document)), value_(value), path_(std::move(path)) {}

  void Expected(std::string_view wanted) const;

  std::shared_ptr<Document> document_;
  const nlohmann::json* value_;  // Null if the field is missing.
  std::string path_;
  std::vector<std::string>* known_ = nullptr;  // An object's known members. The document owns it.
};

// ": did you mean ...?" if `word` is near a candidate, or else a list of them all.
std::string Suggestion(std::string_view word, std::span<const std::string> candidates);

}  // namespace leasekv::model
