#pragma once

// The inputs of the models that have stages. As with any read of Fields, a result may be used only
// once Finish has succeeded.

#include "model/forms/cache_tree.h"
#include "model/forms/fields.h"
#include "model/forms/staged.h"

namespace leasekv::model {

Stages ReadStages(Fields& inputs);
CacheTree ReadCacheLine(Fields& inputs);
CacheTree ReadCacheTree(Fields& inputs);

}  // namespace leasekv::model
