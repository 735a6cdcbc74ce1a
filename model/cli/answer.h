#pragma once

// What plan found, and how it is printed.

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "model/plan/miniature.h"

namespace leasekv::model {

struct ServerSize {
  uint64_t memory_bytes = 0;
  uint64_t disk_bytes = 0;
};

struct Answer {
  // The one that --hit_ratio means.
  double CountedHitRatio() const { return usable_hit_ratio.value_or(prediction.hit_ratio); }

  std::string source;
  ServerSize size;
  uint64_t records = 0;  // How many records fit in that memory.
  Prediction prediction;
  std::optional<double> usable_hit_ratio;  // Only for a trace of prompts.
  std::optional<double> disk_hit_ratio;    // Only if the question was about a disk too.
  ServerSize ample;                        // More than this would have gone unused.
  std::string_view request_name = "GET";
};

// `rate` is in requests a second.
std::string AnswerAsJson(const Answer& answer, double rate);
std::string AnswerAsTable(const Answer& answer, double rate);

}  // namespace leasekv::model
