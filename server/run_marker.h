#pragma once

#include "common/hash.h"
#include "common/transport/endpoint.h"
#include "server/marker_file.h"

namespace leasekv::server {

// Records that a server has been at its addresses, so that one which comes back with its records
// can tell whether another has taken writes there meanwhile. If two addresses share a slot, the
// only cost is a needless cold start.
class RunMarker {
 public:
  RunMarker(std::filesystem::path folder, const Endpoint& host, const std::vector<uint16_t>& ports)
      : file_(std::move(folder)) {
    using Part = MarkerFile::Part;
    for (const uint16_t port : ports) {
      const off_t any = MarkerFile::Slot(Part::kRunByPort, port);
      const off_t wildcard = MarkerFile::Slot(Part::kRunByWildcardPort, port);
      const off_t exact =
          MarkerFile::Slot(Part::kRunByAddress, Hash(host.WithPort(port).ToString(), /*seed=*/0));
      own_.insert(own_.end(), {any, host.IsWildcard() ? wildcard : exact});
      overlapping_.insert(overlapping_.end(), {wildcard, host.IsWildcard() ? any : exact});
    }
  }

  // Returns the mark.
  Instant Mark() const {
    const Instant now = SystemClock().Now();
    file_.Write(own_, now);
    return now;
  }

  // The last mark of any server that clients of these addresses could have reached.
  std::optional<Instant> LastMark() const { return file_.Latest(overlapping_); }

 private:
  const MarkerFile file_;
  MarkerFile::Slots own_;
  MarkerFile::Slots overlapping_;
};

}  // namespace leasekv::server
