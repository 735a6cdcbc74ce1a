#pragma once

#include <span>

namespace leasekv::python {

// Whether all of the memory is mapped in this process, so that using it cannot crash.
bool IsReadable(std::span<char> bytes);
bool IsWritable(std::span<char> bytes);

}  // namespace leasekv::python
