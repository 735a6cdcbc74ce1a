#include "server/trust_marker.h"

#include <fcntl.h>
#include <sys/stat.h>

#include "common/bytes.h"
#include "common/hash.h"
#include "proto/server_time.h"

namespace leasekv::server {
namespace {

// A new container has a new folder, with no marker from a server that ran before it. So assume that
// such a server was trusted for a full term from the folder's creation.
Duration TrustLeftFromBefore(const std::filesystem::path& folder) {
  struct statx about {};
  if (statx(AT_FDCWD, folder.c_str(), 0, STATX_BTIME | STATX_CTIME, &about) != 0)
    return Duration::max();
  const statx_timestamp made =
      (about.stx_mask & STATX_BTIME) != 0 ? about.stx_btime : about.stx_ctime;
  return std::chrono::seconds(made.tv_sec) + Duration(made.tv_nsec) + proto::kTrustTerm -
         std::chrono::system_clock::now().time_since_epoch();
}

}  // namespace

TrustMarker::TrustMarker(std::filesystem::path folder, uint16_t port,
                         const std::filesystem::path& directory)
    : file_(std::move(folder)), slots_{MarkerFile::Slot(MarkerFile::Part::kTrustByPort, port)} {
  if (struct stat about{}; stat(directory.c_str(), &about) == 0) {
    slots_.push_back(MarkerFile::Slot(MarkerFile::Part::kTrustByDirectory,
                                      Hash(BytesOf(about.st_ino), about.st_dev)));
  }
}

Duration TrustMarker::FormerTrustLeft() const {
  const std::optional<Instant> until = file_.Latest(slots_);
  if (!until) return Duration::max();
  return std::max({TrustLeftFromBefore(file_.folder()), *until - SystemClock().Now(), 0ns});
}

}  // namespace leasekv::server
