#include "server/state/state_directory.h"

#include <fcntl.h>
#include <linux/magic.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/vfs.h>

#include "common/files.h"
#include "common/units.h"

namespace leasekv::server {
namespace {

constexpr const char* kLockFile = "leasekv.lock";
constexpr const char* kMemoryFile = "leasekv.memory";
constexpr const char* kStateFile = "leasekv.state";
constexpr const char* kSpareFile = "leasekv.spare";  // Holds the state file's room until the stop.

uint64_t MostStateBytes(uint64_t memory_bytes) { return memory_bytes / 20 + kMiB; }

}  // namespace

Result<StateDirectory> StateDirectory::Lock(const std::filesystem::path& path) {
  const std::string name = Quote(path.string());
  if (mkdir(path.c_str(), 0700) != 0 && errno != EEXIST) return SystemError("make " + name);
  Fd folder(open(path.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  if (!folder.valid()) return SystemError("open " + name);
  StateDirectory self(path, std::move(folder));
  LEASEKV_ASSIGN_OR_RETURN(self.lock_, self.OpenPrivate(kLockFile, O_RDWR | O_CREAT));
  if (flock(self.lock_.get(), LOCK_EX | LOCK_NB) == 0) return self;
  if (errno != EWOULDBLOCK) return self.FileError("lock", kLockFile);
  return Error(Code::kUnavailable, name,
               " is in use by another server; stop that one, or name another folder");
}

bool StateDirectory::is_in_memory() const {
  struct statfs about {};
  return fstatfs(folder_.get(), &about) == 0 && about.f_type == TMPFS_MAGIC;
}

Result<std::string> StateDirectory::ReadState() const {
  LEASEKV_ASSIGN_OR_RETURN(const Fd file, OpenPrivate(kStateFile, O_RDONLY));
  return ReadUpTo(file.get(), SIZE_MAX);
}

Status StateDirectory::WriteState(std::string_view bytes) const {
  LEASEKV_RETURN_IF_ERROR(Remove(kSpareFile));
  LEASEKV_ASSIGN_OR_RETURN(const Fd file, OpenPrivate(kStateFile, O_WRONLY | O_CREAT | O_EXCL));
  while (!bytes.empty()) {
    const ssize_t written = write(file.get(), bytes.data(), bytes.size());
    if (written < 0) return FileError("write", kStateFile);
    bytes.remove_prefix(written);
  }
  return {};
}

Status StateDirectory::RemoveState() const { return Remove(kStateFile); }

Result<SharedMemory> StateDirectory::OpenMemory() const {
  LEASEKV_ASSIGN_OR_RETURN(const Fd writable, OpenPrivate(kMemoryFile, O_RDWR));
  SharedMemory memory;
  LEASEKV_ASSIGN_OR_RETURN(memory.mapping, Mapping::OfFile(writable, Mapping::Access::kReadWrite));
  // Not by its name, which may be another file's by now.
  memory.file = Fd(open(StrCat("/proc/self/fd/", writable.get()).c_str(), O_RDONLY | O_CLOEXEC));
  if (!memory.file.valid()) return FileError("reopen", kMemoryFile);
  return memory;
}

Result<SharedMemory> StateDirectory::ReplaceMemory(uint64_t bytes) const {
  RemoveMemory();
  LEASEKV_ASSIGN_OR_RETURN(const Fd file, OpenPrivate(kMemoryFile, O_RDWR | O_CREAT | O_EXCL));
  if (ftruncate(file.get(), static_cast<off_t>(bytes)) != 0) return FileError("grow", kMemoryFile);
  return OpenMemory();
}

void StateDirectory::RemoveMemory() const {
  for (const char* name : {kMemoryFile, kSpareFile}) (void)Remove(name);
}

uint64_t StateDirectory::FreeBytes() const {
  struct statfs about {};
  // A tmpfs with no limit says that it has no blocks.
  if (fstatfs(folder_.get(), &about) != 0 || about.f_blocks == 0) return UINT64_MAX / 2;
  return about.f_bavail * about.f_bsize;
}

Status StateDirectory::CheckRoomFor(uint64_t bytes) const {
  uint64_t room = FreeBytes();
  for (const char* name : {kMemoryFile, kSpareFile, kStateFile}) {
    if (struct stat about{}; fstatat(folder_.get(), name, &about, AT_SYMLINK_NOFOLLOW) == 0)
      room += about.st_blocks * S_BLKSIZE;
  }
  const uint64_t needed = bytes + MostStateBytes(bytes);
  if (room >= needed) return {};
  return Error(Code::kNoRoom, Quote(path_.string()), " has room for ", FormatSize(room),
               ", and this --memory needs ", FormatSize(needed),
               "; give its file system a larger size, or lower --memory");
}

Status StateDirectory::ReserveRoom(uint64_t memory_bytes, const std::stop_token& stop) const {
  struct stat own {};
  struct stat parent {};
  if (fstat(folder_.get(), &own) == 0 && fstatat(folder_.get(), "..", &parent, 0) == 0 &&
      own.st_dev != parent.st_dev && own.st_uid == geteuid() && (own.st_mode & 022) == 0)
    return {};
  LEASEKV_RETURN_IF_ERROR(Reserve(kMemoryFile, memory_bytes, stop));
  return Reserve(kSpareFile, MostStateBytes(memory_bytes), stop);
}

Status StateDirectory::Reserve(const char* name, uint64_t bytes,
                               const std::stop_token& stop) const {
  LEASEKV_ASSIGN_OR_RETURN(const Fd file, OpenPrivate(name, O_RDWR | O_CREAT));
  constexpr uint64_t kReservedAtOnce = 8 * kMiB;
  for (uint64_t done = 0; done < bytes && !stop.stop_requested(); done += kReservedAtOnce) {
    if (fallocate(file.get(), 0, static_cast<off_t>(done),
                  static_cast<off_t>(std::min(kReservedAtOnce, bytes - done))) != 0)
      return FileError("take the room for", name);
  }
  return {};
}

Result<Fd> StateDirectory::OpenPrivate(const char* name, int flags) const {
  Fd file(openat(folder_.get(), name, flags | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK, 0600));
  if (!file.valid()) return errno == ENOENT ? Status(Code::kNotFound) : FileError("open", name);
  struct stat about {};
  if (fstat(file.get(), &about) != 0) return FileError("look at", name);
  if (S_ISREG(about.st_mode) && about.st_uid == geteuid() && (about.st_mode & 077) == 0)
    return file;
  return Error(Code::kPermissionDenied, Quote((path_ / name).string()),
               " is not a file that only this user can open");
}

Status StateDirectory::Remove(const char* name) const {
  return unlinkat(folder_.get(), name, 0) == 0 || errno == ENOENT ? Status()
                                                                  : FileError("remove", name);
}

Status StateDirectory::FileError(std::string_view action, const char* name, int error) const {
  return SystemError(StrCat(action, " ", Quote((path_ / name).string())), error);
}

}  // namespace leasekv::server
