#include "server/trust_marker.h"

#include <fcntl.h>
#include <sys/stat.h>

#include "common/bytes.h"
#include "common/fd.h"
#include "common/hash.h"
#include "common/text.h"
#include "proto/server_time.h"

namespace leasekv::server {
namespace {

namespace fs = std::filesystem;

constexpr std::string_view kPrefix = "leasekv-trust-";
constexpr uint64_t kPorts = 65'536;
constexpr uint64_t kDirectories = 4096;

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

// A new container has a new folder, with no marker from a server that ran before it. So assume that
// such a server was trusted for a full term from the folder's creation.
Duration TrustLeftFromBefore(const fs::path& folder) {
  struct statx about {};
  if (statx(AT_FDCWD, folder.c_str(), 0, STATX_BTIME | STATX_CTIME, &about) != 0)
    return Duration::max();
  const statx_timestamp made =
      (about.stx_mask & STATX_BTIME) != 0 ? about.stx_btime : about.stx_ctime;
  return std::chrono::seconds(made.tv_sec) + Duration(made.tv_nsec) + proto::kTrustTerm -
         std::chrono::system_clock::now().time_since_epoch();
}

}  // namespace

TrustMarker::TrustMarker(fs::path folder, uint16_t port, const fs::path& data_dir)
    : folder_(std::move(folder)), own_file_(folder_ / StrCat(kPrefix, geteuid())) {
  const auto add = [this](uint64_t slot) {
    slots_.push_back(static_cast<off_t>(slot * sizeof(Instant)));
  };
  add(port);
  if (struct stat about{}; stat(data_dir.c_str(), &about) == 0)
    add(kPorts + Hash(BytesOf(about.st_ino), about.st_dev) % kDirectories);
}

Duration TrustMarker::FormerTrustLeft() const {
  Duration left = std::max(TrustLeftFromBefore(folder_), 0ns);
  // If this server cannot write a marker, the previous one may have failed to as well.
  const Fd own = OpenOwnMarker(own_file_);
  for (const off_t slot : slots_) {
    if (posix_fallocate(own.get(), slot, sizeof(Instant)) != 0) return Duration::max();
  }
  const Instant now = SystemClock().Now();
  std::error_code error;
  for (fs::directory_iterator entry(folder_, error), end; entry != end; entry.increment(error)) {
    if (!entry->path().filename().string().starts_with(kPrefix)) continue;
    const Fd file(open(entry->path().c_str(), O_RDONLY | kOpenSafely));
    for (const off_t slot : slots_) {
      Instant until;
      if (pread(file.get(), &until, sizeof(until), slot) < 0) return Duration::max();
      if (until > now) left = std::max(left, until - now);
    }
  }
  return error ? Duration::max() : left;
}

// The file is opened each time, since a clean-up of the folder may have removed it.
void TrustMarker::Record(Duration trust_left) const {
  const Fd file = OpenOwnMarker(own_file_);
  const Instant until = SystemClock().Now() + trust_left;
  for (const off_t slot : slots_) {
    [[maybe_unused]] const ssize_t written = pwrite(file.get(), &until, sizeof(until), slot);
  }
}

}  // namespace leasekv::server
