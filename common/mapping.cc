#include "common/mapping.h"

#include <fcntl.h>
#include <linux/mempolicy.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <array>
#include <bit>
#include <fstream>

#include "common/units.h"

namespace leasekv {
namespace {

// A huge page can be mapped only at a multiple of its size, which mmap does not always choose.
void* MapAligned(size_t bytes, int protection, int flags, int fd) {
  const size_t huge_page = HugePageBytes();
  if (bytes < huge_page) return mmap(nullptr, bytes, protection, flags, fd, 0);
  const size_t page = PageBytes();
  const size_t used = (bytes + page - 1) / page * page;
  void* room = mmap(nullptr, used + huge_page, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (room == MAP_FAILED) return room;
  const size_t before = -reinterpret_cast<uintptr_t>(room) % huge_page;
  char* start = static_cast<char*>(room) + before;
  void* address = mmap(start, bytes, protection, flags | MAP_FIXED, fd, 0);
  const int error = errno;
  if (address == MAP_FAILED) munmap(start, used);
  if (before != 0) munmap(room, before);
  munmap(start + used, huge_page - before);
  errno = error;
  return address;
}

size_t ReadHugePageBytes() {
  size_t bytes = 0;
  std::ifstream("/sys/kernel/mm/transparent_hugepage/hpage_pmd_size") >> bytes;
  // If the kernel does not say, a huge page is what one page of 8-byte table entries maps.
  return std::has_single_bit(bytes) && bytes > PageBytes() ? bytes : PageBytes() / 8 * PageBytes();
}

}  // namespace

size_t PageBytes() { return sysconf(_SC_PAGESIZE); }

size_t HugePageBytes() {
  static const size_t bytes = ReadHugePageBytes();
  return bytes;
}

Result<Mapping> Mapping::Map(size_t bytes, Access access, int flags, int fd) {
  const int protection = access == Access::kRead ? PROT_READ : PROT_READ | PROT_WRITE;
  void* address = MapAligned(bytes, protection, flags, fd);
  if (address == MAP_FAILED) {
    const int error = errno;
    return SystemError(StrCat("map ", FormatSize(bytes), " of memory"), error);
  }
  // Huge pages save TLB misses on random reads. This is only advice, so a failure is ignored.
  madvise(address, bytes, MADV_HUGEPAGE);
  Mapping mapping;
  mapping.bytes_ = {static_cast<char*>(address), bytes};
  return mapping;
}

Result<Mapping> Mapping::Private(size_t bytes) {
  return Map(bytes, Access::kReadWrite, MAP_PRIVATE | MAP_ANONYMOUS, -1);
}

Result<Mapping> Mapping::OfFile(const Fd& file, Access access) {
  struct stat info {};
  if (fstat(file.get(), &info) != 0) return SystemError("find the size of shared memory");
  return Map(info.st_size, access, MAP_SHARED, file.get());
}

Result<Mapping> Mapping::OfSealedFile(const Fd& file, Access access) {
  const int seals = fcntl(file.get(), F_GET_SEALS);
  if (seals < 0 || (seals & F_SEAL_SHRINK) == 0)
    return Error(Code::kProtocolError, "the peer shared memory that is not sealed");
  return OfFile(file, access);
}

// Not through libnuma, which prints and exits on some errors.
Status Mapping::PreferNode(int node) const {
  constexpr int kMaxNodes = 1024;
  std::array<uint64_t, kMaxNodes / 64> nodes{};
  if (node >= 0 && node < kMaxNodes) {
    nodes[node / 64] = uint64_t{1} << node % 64;
    if (syscall(SYS_mbind, data(), size(), MPOL_PREFERRED, nodes.data(), kMaxNodes + 1, 0) == 0)
      return {};
  }
  return Error(Code::kInvalidArgument, "cannot take memory from NUMA node ", node,
               "; give one that /sys/devices/system/node/has_memory lists, or none");
}

void Mapping::SuggestNode(std::optional<int> node) const {
  int policy = MPOL_DEFAULT;
  if (node && syscall(SYS_get_mempolicy, &policy, nullptr, 0, nullptr, 0) == 0 &&
      policy == MPOL_DEFAULT)
    (void)PreferNode(*node);
}

Mapping::~Mapping() {
  if (!bytes_.empty()) munmap(data(), size());
}

Result<SharedMemory> SharedMemory::Create(const char* name, size_t bytes, Mapping::Access others) {
  Fd file(memfd_create(name, MFD_ALLOW_SEALING | MFD_CLOEXEC));
  if (!file.valid() || ftruncate(file.get(), static_cast<off_t>(bytes)) != 0) {
    return SystemError("create shared memory");
  }
  // F_SEAL_FUTURE_WRITE leaves existing mappings writable, so map before sealing.
  LEASEKV_ASSIGN_OR_RETURN(
      Mapping mapping, Mapping::Map(bytes, Mapping::Access::kReadWrite, MAP_SHARED, file.get()));
  const int write_seal = others == Mapping::Access::kRead ? F_SEAL_FUTURE_WRITE : 0;
  if (fcntl(file.get(), F_ADD_SEALS, write_seal | F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_SEAL) != 0) {
    return SystemError("seal shared memory (it takes Linux 5.1 or later)");
  }
  return SharedMemory{std::move(file), std::move(mapping)};
}

}  // namespace leasekv
