#pragma once

#include <filesystem>
#include <optional>
#include <vector>

#include "common/clock.h"

namespace leasekv::server {

// Where the servers of one host leave times for their successors. Each user's servers share one
// sparse file in `folder`, which is an array of CLOCK_BOOTTIME readings. Every user's file counts.
class MarkerFile {
 public:
  static constexpr const char* kFolder = "/dev/shm";

  // The file's parts, each with this many slots.
  static constexpr uint64_t kSlotsPerPart = 65'536;
  enum class Part {
    kTrustByPort,
    kTrustByDirectory,
    kRunByPort,
    kRunByWildcardPort,
    kRunByAddress,
  };
  using Slots = std::vector<off_t>;
  static off_t Slot(Part part, uint64_t number) {
    return static_cast<off_t>(
        (static_cast<uint64_t>(part) * kSlotsPerPart + number % kSlotsPerPart) * sizeof(Instant));
  }

  explicit MarkerFile(std::filesystem::path folder);

  const std::filesystem::path& folder() const { return folder_; }

  // The latest time in those slots. Nothing if it is unknown.
  std::optional<Instant> Latest(const Slots& slots) const;
  void Write(const Slots& slots, Instant time) const;

 private:
  const std::filesystem::path folder_;
  const std::filesystem::path own_file_;
};

}  // namespace leasekv::server
