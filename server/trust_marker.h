#pragma once

#include <filesystem>
#include <vector>

#include "common/clock.h"

namespace leasekv::server {

// Records until when clients may trust this server, so that the next server on this host waits only
// if that trust is still running.
//
// Each user's servers share one sparse file in `folder`, with a CLOCK_BOOTTIME reading for each
// port and each data directory. If two servers share a slot, the only cost is a needless wait.
class TrustMarker {
 public:
  static constexpr const char* kFolder = "/dev/shm";

  // The caller has taken the port, and locked the data directory if it has one.
  TrustMarker(std::filesystem::path folder, uint16_t port, const std::filesystem::path& data_dir);

  // How much longer clients may trust a previous server. Duration::max() if that is unknown.
  Duration FormerTrustLeft() const;

  void Record(Duration trust_left) const;

 private:
  const std::filesystem::path folder_;
  const std::filesystem::path own_file_;
  std::vector<off_t> slots_;  // Offsets in a file.
};

}  // namespace leasekv::server
