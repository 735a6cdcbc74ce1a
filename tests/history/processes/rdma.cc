#include "tests/history/processes/suite.h"

namespace leasekv {

INSTANTIATE_TEST_SUITE_P(On, Histories, testing::Values(Transport::kRdma),
                         testing::PrintToStringParamName());

}  // namespace leasekv
