#pragma once

#include "common/clock.h"
#include "common/cluster/address.h"

namespace leasekv::server {

struct ClusterOptions {
  cluster::ClusterAddress address;
  std::string advertise;  // "HOST[:PORT]". By default, where the server listens.
  Duration lease = 6s;
};

}  // namespace leasekv::server
