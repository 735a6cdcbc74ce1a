#include "server/marker_file.h"

#include <fcntl.h>
#include <sys/stat.h>

#include "common/fd.h"
#include "common/text.h"

namespace leasekv::server {
namespace {

namespace fs = std::filesystem;

constexpr std::string_view kPrefix = "leasekv-trust-";

// Any user can write in the folder, so the path may be a link or a pipe that someone else made.
constexpr int kOpenSafely = O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK;

Fd OpenOwnMarker(const fs::path& path) {
  Fd file(open(path.c_str(), O_WRONLY | O_CREAT | kOpenSafely, 0644));
  struct stat about {};
  const bool is_own = fstat(file.get(), &about) == 0 && about.st_uid == geteuid();
  if (!is_own) return {};
  // Other users' servers must be able to read it, whatever the umask is.
  if ((about.st_mode & S_IROTH) == 0) fchmod(file.get(), 0644);
  return file;
}

}  // namespace

MarkerFile::MarkerFile(fs::path folder)
    : folder_(std::move(folder)), own_file_(folder_ / StrCat(kPrefix, geteuid())) {}

std::optional<Instant> MarkerFile::Latest(const Slots& slots) const {
  // If this server cannot write a marker, the previous one may have failed to as well.
  const Fd own = OpenOwnMarker(own_file_);
  for (const off_t slot : slots) {
    if (posix_fallocate(own.get(), slot, sizeof(Instant)) != 0) return std::nullopt;
  }
  Instant latest;
  std::error_code error;
  for (fs::directory_iterator entry(folder_, error), end; entry != end; entry.increment(error)) {
    if (!entry->path().filename().string().starts_with(kPrefix)) continue;
    const Fd file(open(entry->path().c_str(), O_RDONLY | kOpenSafely));
    for (const off_t slot : slots) {
      Instant time;
      if (pread(file.get(), &time, sizeof(time), slot) < 0) return std::nullopt;
      latest = std::max(latest, time);
    }
  }
  return error ? std::nullopt : std::optional(latest);
}

// The file is opened each time, since a clean-up of the folder may have removed it.
void MarkerFile::Write(const Slots& slots, Instant time) const {
  const Fd file = OpenOwnMarker(own_file_);
  for (const off_t slot : slots) {
    [[maybe_unused]] const ssize_t written = pwrite(file.get(), &time, sizeof(time), slot);
  }
}

}  // namespace leasekv::server
