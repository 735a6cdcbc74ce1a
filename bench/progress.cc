#include "bench/progress.h"

#include "bench/workload.h"

namespace leasekv::bench {

std::string ProgressLine::Show(uint64_t done, Duration elapsed) const {
  const auto rate = static_cast<uint64_t>(static_cast<double>(done) / Seconds(elapsed));
  // On a terminal the cursor goes back to the margin, ready for the next line to replace this one.
  return StrCat(Erase(), phase_, ": ", done, total_ == kUnlimited ? "" : StrCat(" of ", total_),
                " operations in ", FormatDuration(elapsed), ", ", rate, " ops/s",
                terminal_ ? "\r" : "\n");
}

}  // namespace leasekv::bench
