#pragma once

#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "common/result.h"

namespace leasekv::model {

// A JSON object, written with its fields in the order added and one to a line.
class Answer {
 public:
  Answer& Add(std::string_view name, std::optional<double> number);  // None is null.
  Answer& Add(std::string_view name, const std::vector<double>& numbers);
  Answer& Add(std::string_view name, const std::vector<std::vector<double>>& rows);
  Answer& Add(std::string_view name, const Answer& object);

  // Fails if any number was infinite or NaN, which JSON cannot express.
  Result<std::string> Text() const;

 private:
  std::string Number(double value, std::string_view name);
  std::string List(std::span<const double> numbers, std::string_view name);
  Answer& AddField(std::string_view name, std::string_view json);

  std::string fields_;
  Status overflow_;
};

}  // namespace leasekv::model
