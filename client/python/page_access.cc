#include "client/python/page_access.h"

#include <sys/mman.h>
#include <unistd.h>

#include <cstdint>
#include <fstream>
#include <sstream>
#include <string>

namespace leasekv::python {
namespace {

// MADV_POPULATE_READ and MADV_POPULATE_WRITE, which older C libraries do not name.
constexpr int kPopulateRead = 22;
constexpr int kPopulateWrite = 23;

// Beyond this, reading the list of mappings costs less, and commits no memory.
constexpr size_t kMostPopulatedBytes = size_t{16} << 20;

bool MappingsAllow(uintptr_t begin, uintptr_t end, char permission) {
  std::ifstream maps("/proc/self/maps");
  for (std::string line; begin < end && std::getline(maps, line);) {
    uintptr_t first = 0;
    uintptr_t last = 0;
    char dash = 0;
    std::string permissions;
    std::istringstream(line) >> std::hex >> first >> dash >> last >> permissions;
    if (last <= begin) continue;
    if (first > begin || permissions.find(permission) == std::string::npos) return false;
    begin = last;
  }
  return begin >= end;
}

bool Allows(std::span<char> bytes, int advice, char permission) {
  const auto begin = reinterpret_cast<uintptr_t>(bytes.data());
  if (bytes.empty()) return true;
  if (bytes.size() > UINTPTR_MAX - begin) return false;
  // A failure proves nothing: it also comes from kernels before 5.14, and from a driver's memory.
  const size_t lead = begin % static_cast<size_t>(sysconf(_SC_PAGESIZE));
  void* const page = reinterpret_cast<void*>(begin - lead);  // NOLINT(performance-no-int-to-ptr)
  if (bytes.size() <= kMostPopulatedBytes && madvise(page, lead + bytes.size(), advice) == 0) {
    return true;
  }
  return MappingsAllow(begin, begin + bytes.size(), permission);
}

}  // namespace

bool IsReadable(std::span<char> bytes) { return Allows(bytes, kPopulateRead, 'r'); }
bool IsWritable(std::span<char> bytes) { return Allows(bytes, kPopulateWrite, 'w'); }

}  // namespace leasekv::python
