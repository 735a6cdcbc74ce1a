#pragma once

#include "tests/transports/fixture.h"

namespace leasekv {

// host.cc and rdma.cc instantiate it.
class Histories : public TransportTest {};

}  // namespace leasekv
