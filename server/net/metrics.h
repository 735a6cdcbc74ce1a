#pragma once

#include <string>

#include "proto/messages.h"

namespace leasekv::server {

// A server's statistics in Prometheus's text format. They contain no key or other client text.
std::string FormatMetrics(const proto::Stats& stats, bool healthy);

}  // namespace leasekv::server
