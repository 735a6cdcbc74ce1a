#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "common/clock.h"

namespace leasekv::bench {

// The text that shows a phase's progress: one line redrawn on a terminal, else a line now and then.
class ProgressLine {
 public:
  // `total` may be kUnlimited.
  ProgressLine(std::string_view phase, uint64_t total, bool terminal)
      : phase_(phase), total_(total), terminal_(terminal) {}

  Duration period() const { return terminal_ ? 250ms : 5s; }

  std::string Show(uint64_t done, Duration elapsed) const;
  std::string_view Erase() const { return terminal_ ? "\x1b[K" : ""; }

 private:
  std::string_view phase_;
  uint64_t total_;
  bool terminal_;
};

}  // namespace leasekv::bench
