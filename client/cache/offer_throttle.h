#pragma once

#include <algorithm>
#include <cstdint>

#include "common/clock.h"

namespace leasekv::client {

// Limits the cost of a cache that cannot help. While the server refuses nearly all lease requests,
// only one read in stride() is considered for caching, which still finds the hottest keys.
class OfferThrottle {
 public:
  uint32_t stride() const { return stride_; }  // A power of two.

  void OnGrant() { refusals_ -= std::min(refusals_, kRefusalsPerGrant); }

  void OnRefusal(Instant now) {
    if (++refusals_ < kRefusalsPerStep) return;
    refusals_ = 0;
    stride_ = std::min(2 * stride_, kLongestStride);
    changed_at_ = now;
  }

  void Relax(Instant now) {
    if (stride_ == 1 || now - changed_at_ < kRelaxAfter) return;
    stride_ /= 2;
    changed_at_ = now;
  }

 private:
  static constexpr uint32_t kRefusalsPerGrant = 4;
  static constexpr uint32_t kRefusalsPerStep = 32;
  static constexpr uint32_t kLongestStride = 64;
  static constexpr Duration kRelaxAfter = 500ms;

  uint32_t stride_ = 1;
  uint32_t refusals_ = 0;
  Instant changed_at_;
};

}  // namespace leasekv::client
