#include "model/caches/footprint.h"

#include <algorithm>

#include "common/log_scale.h"

namespace leasekv::model {
namespace {

using GapScale = LogScale<6>;

// The key's size after the request, in a cache that evicts nothing. An absent key has size 0.
uint32_t SizeAfter(const Request& request, uint32_t size) {
  switch (request.op) {
    case Op::kGetOrFill:
    case Op::kAdd:
      return size == 0 ? request.size : size;
    case Op::kGet:
      return size;
    case Op::kSet:
      return request.size;
    case Op::kReplace:
      return size == 0 ? 0 : request.size;
    case Op::kAppend:
      return size == 0 ? 0 : size + std::min(request.size, UINT32_MAX - size);
    case Op::kDelete:
      break;
  }
  return 0;
}

}  // namespace

void Footprint::Count(std::vector<Gaps>& histogram, uint64_t length, uint32_t size) {
  const uint32_t code = GapScale::Floor(length);
  if (code >= histogram.size()) histogram.resize(code + 1);
  histogram[code].size += size;
  histogram[code].size_times_length += static_cast<double>(length) * size;
}

void Footprint::Add(std::span<const Request> requests) {
  for (const Request& request : requests) {
    ++now_;
    EntryId id = table_.Find(request.key);
    const uint32_t old_size = id == kNoEntry ? 0 : table_[id].size;
    const uint32_t size = SizeAfter(request, old_size);
    if (id == kNoEntry) {
      if (size == 0) continue;
      id = table_.Add(request.key, size);
      table_.Push(keys_, id);
    }
    Count(histogram_, now_ - table_[id].time, table_[id].size);
    table_[id].time = now_;
    table_.Resize(keys_, id, size);
  }
}

// A trace of n requests has n - T + 1 windows. If g requests pass between two uses of a key, the
// key is missing from g - T of them. The time before a key's first use and after its last counts
// too.
std::optional<double> Footprint::OptimalTerm(uint64_t capacity) const {
  std::vector<Gaps> histogram = histogram_;
  for (EntryId id = table_.Oldest(keys_); id != keys_.end; id = table_[id].newer) {
    Count(histogram, now_ + 1 - table_[id].time, table_[id].size);
  }
  // F is exact at the edges of the histogram's bins. Walk down to the two around the capacity.
  const auto requests = static_cast<double>(now_);
  double everything = 0;  // The size of all keys, as a mean over time.
  for (const Gaps& gaps : histogram) everything += gaps.size_times_length;
  everything /= requests + 1;
  const auto target = static_cast<double>(capacity);
  if (everything <= target) return std::nullopt;
  double upper_term = requests;
  double upper_size = everything;
  Gaps longer;
  for (size_t code = histogram.size() - 1; code > 0; --code) {
    longer.size += histogram[code].size;
    longer.size_times_length += histogram[code].size_times_length;
    const auto term = static_cast<double>(GapScale::Value(code));
    const double size =
        everything - (longer.size_times_length - term * longer.size) / (requests - term + 1);
    if (size <= target) return term + (upper_term - term) * (target - size) / (upper_size - size);
    upper_term = term;
    upper_size = size;
  }
  return upper_term * target / upper_size;
}

}  // namespace leasekv::model
