#pragma once

#include <filesystem>
#include <vector>

#include "common/clock.h"

namespace leasekv::server {

// Tells the next server on this host until when clients may trust this one, so that it has to wait
// only if they still may.
//
// Each user's servers share one sparse file in `folder`. It has a reading of CLOCK_BOOTTIME for
// each port, and for each data directory. Two servers that share a slot only cause a needless wait.
class TrustMarker {
 public:
  static constexpr const char* kFolder = "/dev/shm";

  // The caller has taken the port, and locked the data directory if it has one.
  TrustMarker(std::filesystem::path folder, uint16_t port, const std::filesystem::path& data_dir);

  // For how much longer a former server may be trusted. Duration::max() if that cannot be told.
  Duration FormerTrustLeft() const;

  void Record(Duration trust_left) const;

 private:
  const std::filesystem::path folder_;
  const std::filesystem::path own_file_;
  std::vector<off_t> slots_;  // Offsets in a file.
};

}  // namespace leasekv::server
