#pragma once

#include <string>
#include <vector>

#include "model/plot/chart.h"

namespace leasekv::model {

struct Reproduction {
  std::string report;  // Plain text that ends in a newline.
  std::vector<Chart> charts;
};

// Recomputes the four papers' tables and figures, and compares them with what was printed. It
// takes about a second, and its simulations are seeded.
Reproduction ReproducePapers();

}  // namespace leasekv::model
