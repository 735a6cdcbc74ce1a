#pragma once

#include <cstdint>

namespace leasekv::model {

// One GET. A miss is followed by a SET of the same key.
struct Request {
  uint64_t key = 0;
  uint32_t size = 1;  // Bytes, or 1 when capacity is a count of records.
};

}  // namespace leasekv::model
