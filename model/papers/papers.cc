#include "model/papers/papers.h"

#include "model/papers/report.h"

namespace leasekv::model {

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
