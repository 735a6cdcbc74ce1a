#include "server/cgroup.h"

#include <algorithm>
#include <fstream>
#include <string>

namespace leasekv::server {
namespace {

namespace fs = std::filesystem;

// With no limit, a file has "max", -1, or a number near 2^63.
void Tighten(std::optional<uint64_t>& limit, int64_t value) {
  if (value > 0 && value < int64_t{1} << 62)
    limit = std::min<uint64_t>(limit.value_or(value), value);
}

// Each version's files are absent in the other.
void ReadGroup(const fs::path& group, CgroupLimits& limits) {
  int64_t bytes = 0;
  int64_t quota = 0;
  int64_t period = 0;
  std::ifstream(group / "memory.max") >> bytes;
  std::ifstream(group / "memory.limit_in_bytes") >> bytes;
  std::ifstream(group / "cpu.max") >> quota >> period;
  std::ifstream(group / "cpu.cfs_quota_us") >> quota;
  std::ifstream(group / "cpu.cfs_period_us") >> period;
  Tighten(limits.memory_bytes, bytes);
  if (quota > 0 && period > 0) Tighten(limits.cores, std::max<int64_t>(quota / period, 1));
}

}  // namespace

// A line is "NUMBER:CONTROLLERS:PATH", with no controllers in version 2. A container may have its
// own group mounted at the top, so groups that do not exist are passed over.
CgroupLimits CgroupLimits::Read(const fs::path& root) {
  CgroupLimits limits;
  std::ifstream lines(root / "proc/self/cgroup");
  for (std::string number, controllers, path; std::getline(lines, number, ':') &&
                                              std::getline(lines, controllers, ':') &&
                                              std::getline(lines, path);) {
    fs::path group = root / "sys/fs/cgroup" / controllers;
    ReadGroup(group, limits);
    for (const fs::path& name : fs::path(path).relative_path()) ReadGroup(group /= name, limits);
  }
  return limits;
}

}  // namespace leasekv::server
