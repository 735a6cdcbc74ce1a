#pragma once

#include <string>

#include "proto/messages.h"

namespace leasekv::server {

// A server's statistics in Prometheus's text format. No key or other client's text is in them.
std::string FormatMetrics(const proto::Stats& stats, bool healthy);

}  // namespace leasekv::server
