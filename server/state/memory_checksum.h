#pragma once

#include "common/mapping.h"

namespace leasekv::server {

// Of all the bytes of a mapped file, on several threads. It does not read the file's holes, which
// would take memory. A page of zeros counts as a hole does, so filling one changes nothing.
uint64_t ChecksumOf(const SharedMemory& memory);

}  // namespace leasekv::server
