#pragma once

#include <string>
#include <vector>

#include "leasekv/options.h"

struct ibv_context;  // NOLINT(readability-identifier-naming)

namespace leasekv::cli {

enum class Fabric { kInfiniBand, kRoce, kSoftRoce };

struct Finding {
  enum class Level { kOk, kNote, kFault };

  bool is_fault() const { return level == Level::kFault; }

  Level level;
  std::string subject;
  std::string text;
  std::string fix;  // A shell command.
};

// Checks this host and its connection to the server. The findings are in the order in which to fix
// them.
std::vector<Finding> Diagnose(const std::string& address, Options options);

// This host's RDMA devices and limits. Having no device is a fault only if RDMA is `needed`.
std::vector<Finding> CheckHost(bool needed);

Fabric FabricOf(ibv_context* device, uint8_t port);

}  // namespace leasekv::cli
