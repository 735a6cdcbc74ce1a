#include "model/papers/report.h"

#include <algorithm>
#include <cmath>

#include "common/number_text.h"
#include "common/text.h"

namespace leasekv::model {
namespace {

constexpr size_t kColumns = 100;

// Breaks `text` into lines that follow `lead`, or as much space.
std::string Wrap(std::string_view lead, std::string_view text) {
  const size_t width = kColumns - lead.size();
  std::string lines(lead);
  while (text.size() > width) {
    const size_t space = text.rfind(' ', width);
    if (space == std::string_view::npos) break;
    lines += StrCat(text.substr(0, space), "\n", std::string(lead.size(), ' '));
    text.remove_prefix(space + 1);
  }
  return StrCat(lines, text, "\n");
}

}  // namespace

void Report::BeginPaper(std::string_view authors, std::string_view title) {
  authors_ = authors;
  const std::string heading = StrCat(authors, ": ", title);
  text_ += StrCat(text_.empty() ? "" : "\n", heading, "\n", std::string(heading.size(), '='), "\n");
}

void Report::Paragraph(std::string_view text) { text_ += StrCat("\n", Wrap("", text)); }

void Report::Table(const std::vector<std::vector<std::string>>& rows) {
  std::vector<size_t> widths(rows.front().size());
  for (const auto& row : rows) {
    for (size_t i = 0; i < row.size(); ++i) widths[i] = std::max(widths[i], row[i].size());
  }
  for (const auto& row : rows) {
    for (size_t i = 0; i < row.size(); ++i) {
      text_ += StrCat(std::string(2 + widths[i] - row[i].size(), ' '), row[i]);
    }
    text_ += '\n';
  }
}

void Report::Compare(std::string_view what, double printed, int decimals, double computed,
                     double tolerance) {
  const double rounding = std::pow(10, -decimals) / 2;
  Claim(what, std::abs(computed - printed) <= std::max(rounding, tolerance),
        StrCat("printed ", Fixed(printed, decimals), ", computed ",
               Fixed(computed, std::min(decimals + 1, std::max(decimals, 4)))));
}

void Report::Claim(std::string_view what, bool holds, std::string_view evidence) {
  ++checks_;
  const std::string finding = StrCat(what, ": ", evidence);
  text_ += Wrap(holds ? "  reproduces          " : "  DOES NOT REPRODUCE  ", finding);
  if (holds) return;
  ++failed_;
  failures_ += Wrap("  - ", StrCat(authors_, ", ", finding));
}

void Report::Erratum(std::string_view text) {
  Paragraph(StrCat("Erratum: ", text));
  errata_ += StrCat("\n", Wrap("", StrCat("Known, and not recomputed: in ", authors_, ", ", text)));
}

Reproduction Report::Finish() const {
  return {StrCat(text_, "\nSummary\n=======\n\nOf ", checks_, " printed numbers and claims, ",
                 failed_, " do not reproduce.\n", failures_, errata_),
          charts_};
}

Reproduction ReproducePapers() {
  Report report;
  for (const auto reproduce :
       {ReproduceTanZhangWang, ReproduceGrayCheriton, ReproduceBerger, ReproduceKesidis}) {
    const Status status = reproduce(report);
    if (!status.ok()) report.Claim("the rest could not be computed", false, status.message());
  }
  return report.Finish();
}

}  // namespace leasekv::model
