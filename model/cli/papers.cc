#include "model/papers/papers.h"

#include "model/cli/commands.h"
#include "model/cli/output_file.h"

namespace leasekv::model {

Status Papers(const std::string& plot_path) {
  LEASEKV_ASSIGN_OR_RETURN(OutputFile plot, OutputFile::Open(plot_path));
  const Reproduction reproduction = ReproducePapers();
  fputs(reproduction.report.c_str(), stdout);
  if (plot.wanted()) plot.Write(DrawSvg(reproduction.charts));
  return plot.Commit();
}

}  // namespace leasekv::model
