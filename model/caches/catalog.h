#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include <string_view>

#include "common/result.h"
#include "model/caches/cache.h"

namespace leasekv::model {

// An empty cache, by a name such as "lru", "kru:3" or "lease-strict:5000".
Result<std::unique_ptr<Cache>> MakeCache(std::string_view policy, Capacity capacity,
                                         uint64_t seed = 1, double rate = kDefaultRate,
                                         Disk disk = {});

// One line for each policy, with its name and what it does.
std::string DescribePolicies();

// "5000" or "1e6" records, or a size with a unit, such as "256MiB".
Result<Capacity> ParseCapacity(std::string_view text);
std::string FormatCapacity(Capacity capacity);

}  // namespace leasekv::model
