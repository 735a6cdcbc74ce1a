#include "common/mapping.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/stat.h>

#include "common/units.h"

namespace leasekv {

Result<Mapping> Mapping::Map(size_t bytes, Access access, int flags, int fd) {
  const int protection = access == Access::kRead ? PROT_READ : PROT_READ | PROT_WRITE;
  void* address = mmap(nullptr, bytes, protection, flags, fd, 0);
  if (address == MAP_FAILED) {
    const int error = errno;
    return SystemError(StrCat("map ", FormatSize(bytes), " of memory"), error);
  }
  // Records are read at random, so TLB misses cost as much as cache misses. Only advice.
  madvise(address, bytes, MADV_HUGEPAGE);
  Mapping mapping;
  mapping.bytes_ = {static_cast<char*>(address), bytes};
  return mapping;
}

Result<Mapping> Mapping::Private(size_t bytes) {
  return Map(bytes, Access::kReadWrite, MAP_PRIVATE | MAP_ANONYMOUS, -1);
}

Result<Mapping> Mapping::OfSealedFile(const Fd& file, Access access) {
  const int seals = fcntl(file.get(), F_GET_SEALS);
  struct stat info {};
  if (seals < 0 || (seals & F_SEAL_SHRINK) == 0 || fstat(file.get(), &info) != 0) {
    return Error(Code::kProtocolError, "the peer shared memory that is not sealed");
  }
  return Map(info.st_size, access, MAP_SHARED, file.get());
}

Mapping::~Mapping() {
  if (!bytes_.empty()) munmap(data(), size());
}

Result<SharedMemory> SharedMemory::Create(const char* name, size_t bytes, Mapping::Access others) {
  Fd file(memfd_create(name, MFD_ALLOW_SEALING | MFD_CLOEXEC));
  if (!file.valid() || ftruncate(file.get(), static_cast<off_t>(bytes)) != 0) {
    return SystemError("create shared memory");
  }
  // FUTURE_WRITE spares the mappings that exist, so ours comes first.
  LEASEKV_ASSIGN_OR_RETURN(
      Mapping mapping, Mapping::Map(bytes, Mapping::Access::kReadWrite, MAP_SHARED, file.get()));
  const int write_seal = others == Mapping::Access::kRead ? F_SEAL_FUTURE_WRITE : 0;
  if (fcntl(file.get(), F_ADD_SEALS, write_seal | F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_SEAL) != 0) {
    return SystemError("seal shared memory (it takes Linux 5.1 or later)");
  }
  return SharedMemory{std::move(file), std::move(mapping)};
}

}  // namespace leasekv
