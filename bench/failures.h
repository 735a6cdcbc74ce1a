#pragma once

#include <atomic>
#include <cstdint>
#include <mutex>
#include <ostream>
#include <string_view>

#include "leasekv/status.h"

namespace leasekv::bench {

// Counts a run's errors, prints the first few, and stops the run when the server is lost.
// Thread-safe.
class Failures {
 public:
  static constexpr uint64_t kMaxPrinted = 5;

  explicit Failures(std::ostream& log) : log_(log) {}

  void AddFailedCall(std::string_view call, std::string_view key, const Status& status);
  void AddWrongValue(std::string_view key, std::string_view value, uint64_t expected_bytes);

  // Writes to the log without cutting into an error's line.
  void Print(std::string_view text);

  uint64_t count() const { return count_.load(); }
  bool server_lost() const { return server_lost_.load(std::memory_order_relaxed); }

 private:
  bool CountAndShouldPrint();

  std::mutex log_mutex_;
  std::ostream& log_;
  std::atomic<uint64_t> count_ = 0;
  std::atomic<bool> server_lost_ = false;
};

}  // namespace leasekv::bench
