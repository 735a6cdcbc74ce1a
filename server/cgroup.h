#pragma once

#include <cstdint>
#include <filesystem>
#include <optional>

namespace leasekv::server {

// The tightest limits of this process's cgroup and of those above it, in version 1 or 2.
struct CgroupLimits {
  // `root` is where /proc and /sys are.
  static CgroupLimits Read(const std::filesystem::path& root = "/");

  std::optional<uint64_t> memory_bytes;
  std::optional<uint64_t> cores;  // The CPU quota, rounded down, and at least one.
};

}  // namespace leasekv::server
