#include <cmath>

#include "common/number_text.h"
#include "model/forms/read_lease.h"
#include "model/papers/report.h"

namespace leasekv::model {
namespace {

ReadLeaseCosts Costs(double sharers, double term, double write_rate = 0.04) {
  return ReadLease({.clients = 50,
                    .read_rate = 0.9,
                    .write_rate = write_rate,
                    .sharers = sharers,
                    .term = term,
                    .propagation = 0.001,
                    .processing = 0.00025,
                    .clock_uncertainty = 0.1});
}

double RelativeLoad(const ReadLeaseCosts& costs) { return costs.load / costs.load_without; }

}  // namespace

Status ReproduceGrayCheriton(Report& report) {
  report.BeginPaper("Gray and Cheriton", "Leases, in a later summary's form");
  report.Paragraph(
      "Server load over that without leases, for 50 clients that each make 0.9 reads and 0.04 "
      "writes a second. A message takes 1.5 ms and clocks differ by up to 0.1 s. These parameters "
      "are ours.");

  Chart chart = {.title = "Gray and Cheriton: server load against the term",
                 .x = {"term (s)", true},
                 .y = {"load over that without leases"}};
  std::vector<std::vector<std::string>> table = {
      {"sharers", "0.05 s", "1 s", "10 s", "30 s", "break-even effective term"}};
  for (const int sharers : {1, 10, 20, 50}) {
    table.push_back({StrCat(sharers)});
    for (const double term : {0.05, 1.0, 10.0, 30.0}) {
      table.back().push_back(Fixed(RelativeLoad(Costs(sharers, term)), 3));
    }
    const std::optional<double> break_even = Costs(sharers, 0).break_even_term;
    table.back().push_back(break_even ? Decimal(*break_even, 3) + " s" : "none");

    Series& series = chart.series.emplace_back(Series{StrCat("S = ", sharers)});
    for (int step = -12; step <= 16; ++step) {
      const double term = std::pow(10, step / 8.0);
      series.points.push_back({term, RelativeLoad(Costs(sharers, term))});
    }
  }
  report.Table(table);
  report.Draw(std::move(chart));

  const double very_short = RelativeLoad(Costs(1, 0.05));
  report.Claim("a very short term is worse than none", very_short > 1,
               StrCat("0.05 s gives ", Fixed(very_short, 3), " times the load"));
  const auto about_a_tenth = [&](std::string_view what, double load) {
    report.Claim(StrCat("a 10 s term cuts ", what, " to about 10% (8% to 12%)"),
                 std::abs(load - 0.1) <= 0.02, StrCat(Fixed(100 * load, 1), "% with one sharer"));
  };
  about_a_tenth("the load of reads", RelativeLoad(Costs(1, 10, /*write_rate=*/0)));
  about_a_tenth("the load of reads and writes", RelativeLoad(Costs(1, 10)));
  return {};
}

}  // namespace leasekv::model
