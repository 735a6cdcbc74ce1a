#include "model/cli/answer.h"

#include <algorithm>

#include "common/number_text.h"
#include "common/units.h"
#include "server/lease/term_controller.h"

namespace leasekv::model {
namespace {

double TermSeconds(const Prediction& prediction, double rate) {
  return std::min(prediction.term.value_or(0) / rate,
                  Seconds(server::TermController::kLongestTerm));
}

// Formats the size exactly, as a value for one of the server's flags.
std::string FlagValue(uint64_t bytes) {
  for (const auto& [unit, name] : {std::pair(kGiB, "GiB"), {kMiB, "MiB"}, {kKiB, "KiB"}}) {
    if (bytes % unit == 0) return StrCat(bytes / unit, name);
  }
  return StrCat(bytes);
}

std::string DescribeDisk(uint64_t bytes, double hit_ratio) {
  if (bytes == 0) return "none";
  return StrCat(FormatSize(bytes), " (--cache_dir_size=", FlagValue(bytes), "), which serves ",
                Fixed(hit_ratio, 4), " of the reads");
}

}  // namespace

std::string AnswerAsJson(const Answer& answer, double rate) {
  const Prediction& prediction = answer.prediction;
  std::string json =
      StrCat(R"({"memory_bytes":)", answer.size.memory_bytes, R"(,"records":)", answer.records,
             R"(,"hit_ratio":)", Fixed(prediction.hit_ratio, 6), R"(,"lease_term_s":)",
             prediction.term ? Exact(TermSeconds(prediction, rate)) : "null",
             R"(,"renewals_per_s":)", Exact(prediction.renewals_per_request * rate));
  if (answer.usable_hit_ratio) {
    json += StrCat(R"(,"usable_hit_ratio":)", Fixed(*answer.usable_hit_ratio, 6));
  }
  if (answer.disk_hit_ratio) {
    json += StrCat(R"(,"disk_bytes":)", answer.size.disk_bytes, R"(,"disk_hit_ratio":)",
                   Fixed(*answer.disk_hit_ratio, 6));
  }
  return json + "}\n";
}

std::string AnswerAsTable(const Answer& answer, double rate) {
  const Prediction& prediction = answer.prediction;
  const double seconds = TermSeconds(prediction, rate);
  std::string table = StrCat(answer.source, "; ", Fixed(rate, rate < 10 ? 2 : 0), " ",
                             answer.request_name, "s a second\n\n");
  const auto row = [&](std::string name, const auto&... parts) {
    name.resize(12, ' ');
    table += StrCat(name, parts..., "\n");
  };
  row("memory", FormatSize(answer.size.memory_bytes),
      " (--memory=", FlagValue(answer.size.memory_bytes), "), which holds ", answer.records,
      " records");
  if (answer.disk_hit_ratio) {
    row("disk", DescribeDisk(answer.size.disk_bytes, *answer.disk_hit_ratio));
  }
  row("hit ratio", Fixed(prediction.hit_ratio, 4));
  if (answer.usable_hit_ratio) {
    row("usable", Fixed(*answer.usable_hit_ratio, 4), ", the hits before a prompt's first miss");
  }
  row("lease term", prediction.term ? Fixed(seconds, seconds < 10 ? 3 : 0) + "s"
                                    : "keeps growing, since nothing is evicted");
  row("renewals", Fixed(prediction.renewals_per_request * rate, 0), " a second, ",
      Fixed(prediction.renewals_per_request, 3), " for each ", answer.request_name);
  return table;
}

}  // namespace leasekv::model
