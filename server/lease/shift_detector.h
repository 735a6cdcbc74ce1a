#pragma once

#include <cstdint>

namespace leasekv::server {

// Detects that the hot set has been replaced: new records keep earning leases, but those in the top
// stage have almost stopped renewing. A scan or an idle period earns no leases, so triggers
// nothing.
class ShiftDetector {
 public:
  void OnTopStageRenewal() { ++renewals_; }

  // A record has earned its first lease. Returns whether the hot set has shifted.
  bool OnPromotion(uint64_t records) {
    ++promotions_;
    if (promotions_ < kLeastWindow || promotions_ < records / kWindowsPerCache) return false;
    const double expected = usual_ratio_ * static_cast<double>(promotions_);
    const auto seen = static_cast<double>(renewals_);
    const bool shifted = expected >= kLeastExpected && seen < expected / kCollapse;
    usual_ratio_ += (seen / static_cast<double>(promotions_) - usual_ratio_) / kWindowsAveraged;
    if (shifted) usual_ratio_ = 0;
    promotions_ = renewals_ = 0;
    return shifted;
  }

 private:
  // A window is a number of promotions. Real traffic is bursty, and a false alarm resets every
  // record's stage, so renewals must fall by a factor of kCollapse to count.
  static constexpr uint64_t kLeastWindow = 64;
  static constexpr uint64_t kWindowsPerCache = 16;
  static constexpr double kWindowsAveraged = 32;
  static constexpr double kLeastExpected = 16;
  static constexpr double kCollapse = 128;

  uint64_t promotions_ = 0;
  uint64_t renewals_ = 0;
  double usual_ratio_ = 0;
};

}  // namespace leasekv::server
