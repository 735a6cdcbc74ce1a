#include "bench/workload.h"

#include <array>

namespace leasekv::bench {
namespace {

constexpr std::array<std::string_view, 4> kDistributionNames = {"ycsb", "zipf", "uniform",
                                                                "latest"};

}  // namespace

std::string_view DistributionName(Distribution distribution) {
  return kDistributionNames[static_cast<size_t>(distribution)];
}

Result<Distribution> ParseDistribution(std::string_view name) {
  for (size_t i = 0; i < kDistributionNames.size(); ++i) {
    if (name == kDistributionNames[i]) return static_cast<Distribution>(i);
  }
  return Error(Code::kInvalidArgument, Quote(name),
               " is not a distribution; use ycsb, zipf, uniform or latest");
}

Result<Workload> CoreWorkload(char letter) {
  using enum Distribution;
  switch (letter) {
    case 'a':
      return Workload{.mix = {.read = 0.5, .update = 0.5}, .distribution = kYcsb};
    case 'b':
      return Workload{.mix = {.read = 0.95, .update = 0.05}, .distribution = kYcsb};
    case 'c':
      return Workload{.mix = {.read = 1}, .distribution = kYcsb};
    case 'd':
      return Workload{.mix = {.read = 0.95, .insert = 0.05}, .distribution = kLatest};
    case 'e':
      return RefuseScans("workload E");
    case 'f':
      return Workload{.mix = {.read = 0.5, .read_modify_write = 0.5}, .distribution = kYcsb};
    default:
      return Error(Code::kInvalidArgument, "there is no workload ", Quote({&letter, 1}),
                   "; use a, b, c, d, f or the path of a workload file");
  }
}

Status RefuseScans(std::string_view subject) {
  return Error(Code::kInvalidArgument, subject,
               " needs ordered scans, which a hash index does not have; use workload a, b, c, d "
               "or f, or a file with scanproportion=0");
}

}  // namespace leasekv::bench
