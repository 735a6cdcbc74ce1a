#pragma once

#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "common/result.h"
#include "model/plot/chart.h"

namespace leasekv::model {

struct Reproduction {
  std::string report;  // Plain text that ends in a newline.
  std::vector<Chart> charts;
};

// Builds a Reproduction. It prints the result of every check, and lists the failed ones again at
// the end.
class Report {
 public:
  void BeginPaper(std::string_view authors, std::string_view title);
  void Paragraph(std::string_view text);

  // The first row is the heading.
  void Table(const std::vector<std::vector<std::string>>& rows);

  // A printed number is reproduced if the computed one rounds to it, or is within `tolerance`.
  void Compare(std::string_view what, double printed, int decimals, double computed,
               double tolerance = 0);

  // A statement in the paper, and the computed `evidence` that decided whether it `holds`.
  void Claim(std::string_view what, bool holds, std::string_view evidence);

  // A known error that nothing here computes, so it is listed but not counted.
  void Erratum(std::string_view text);

  void Draw(Chart chart) { charts_.push_back(std::move(chart)); }

  Reproduction Finish() const;

 private:
  std::string text_;
  std::string authors_;
  std::string failures_;
  std::string errata_;
  int checks_ = 0;
  int failed_ = 0;
  std::vector<Chart> charts_;
};

// Each adds one paper to the report. It fails only if a model refuses the paper's parameters.
Status ReproduceTanZhangWang(Report& report);
Status ReproduceGrayCheriton(Report& report);
Status ReproduceBerger(Report& report);
Status ReproduceKesidis(Report& report);

// Recomputes the four papers' tables and figures, and compares them with what was printed. It
// takes about a second, and its simulations are seeded.
Reproduction ReproducePapers();

}  // namespace leasekv::model
