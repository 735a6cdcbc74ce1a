#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <vector>

#include "model/caches/table.h"
#include "model/trace/request.h"

namespace leasekv::model {

// A trace's F(T): the mean total size of the distinct keys in a window of T requests. It is found
// for every T in one pass, with memory for each distinct key. A key counts at the size of
// its last write, and for nothing once it is deleted. TTLs are left out.
class Footprint {
 public:
  void Add(std::span<const Request> requests);

  // T*, at which F equals `capacity`; none when the whole trace fits.
  std::optional<double> OptimalTerm(uint64_t capacity) const;

 private:
  struct LastRequest : QueueEntry {
    uint64_t time = 0;
  };
  // Gaps of similar length between a key's requests, weighted by its size.
  struct Gaps {
    double size = 0;
    double size_times_length = 0;
  };

  static void Count(std::vector<Gaps>& histogram, uint64_t length, uint32_t size);

  Table<LastRequest> table_;
  Queue keys_ = table_.NewQueue();
  std::vector<Gaps> histogram_;
  uint64_t now_ = 0;
};

}  // namespace leasekv::model
