#pragma once

#include "common/result.h"
#include "model/papers/report.h"

namespace leasekv::model {

// Each adds one paper to the report. It fails only if a model refuses the paper's parameters.
Status ReproduceTanZhangWang(Report& report);
Status ReproduceGrayCheriton(Report& report);
Status ReproduceBerger(Report& report);
Status ReproduceKesidis(Report& report);

}  // namespace leasekv::model
