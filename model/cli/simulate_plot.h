#pragma once

#include <memory>
#include <span>
#include <string>

#include "model/caches/footprint.h"
#include "model/caches/replay.h"
#include "model/cli/commands.h"

namespace leasekv::model {

// The extra simulations that --plot needs. They share one pass over the trace with the runs that
// the user asked for.
class SimulationPlot {
 public:
  // `runs` have not started, and must outlive this.
  static Result<SimulationPlot> Prepare(const SimulateOptions& options, std::span<const Run> runs);

  void Serve(std::span<const Request> requests);

  // The SVG document. The chart against T takes a second pass, since T* is known only now.
  Result<std::string> Draw() const;

 private:
  SimulationPlot(const SimulateOptions& options, std::span<const Run> runs)
      : options_(options), runs_(runs), neighbours_(options.seed, options.rate) {}

  const SimulateOptions& options_;
  std::span<const Run> runs_;
  Replay neighbours_;                     // Nearby capacities, if the user gave only one.
  std::unique_ptr<Footprint> footprint_;  // Only for policies with leases.
};

}  // namespace leasekv::model
