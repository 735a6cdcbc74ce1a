#pragma once

#include "server/marker_file.h"

namespace leasekv::server {

// Records until when clients may trust this server, so that the next server on this host waits only
// if that trust is still running. It has a slot for the port, and one for the data or state
// directory. If two servers share a slot, the only cost is a needless wait.
class TrustMarker {
 public:
  // The caller has taken the port, and locked the directory if it has one.
  TrustMarker(std::filesystem::path folder, uint16_t port, const std::filesystem::path& directory);

  // How much longer clients may trust a previous server. Duration::max() if that is unknown.
  Duration FormerTrustLeft() const;

  void Record(Duration trust_left) const { file_.Write(slots_, SystemClock().Now() + trust_left); }

 private:
  const MarkerFile file_;
  MarkerFile::Slots slots_;
};

}  // namespace leasekv::server
