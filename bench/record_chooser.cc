#include "bench/record_chooser.h"

#include <algorithm>

#include "bench/record_key.h"

namespace leasekv::bench {
namespace {

// As in YCSB, the range of record numbers has room for twice the expected inserts, plus one, so
// that the popular records stay the same as the data grows. A number that has not been inserted yet
// is drawn again. The cap limits those repeats when a run is long or has no set length.
uint64_t ScrambledRange(const Workload& workload) {
  constexpr double kMaxRoomPerRecord = 16;
  const double inserts =
      static_cast<double>(workload.operations) * workload.mix.insert / workload.mix.total();
  const double room =
      std::min(2 * inserts, kMaxRoomPerRecord * static_cast<double>(workload.records));
  return workload.records + static_cast<uint64_t>(room) + 1;
}

}  // namespace

RecordChooser::RecordChooser(const Workload& workload)
    : distribution_(workload.distribution),
      loaded_(workload.records),
      scrambled_range_(ScrambledRange(workload)),
      zipf_(workload.records, workload.alpha) {}

void RecordChooser::Draw(Random& random, uint64_t readable, std::span<uint64_t> records) {
  switch (distribution_) {
    case Distribution::kYcsb:
      DrawScrambled(random, readable, records);
      break;
    case Distribution::kZipf:
      for (uint64_t& record : records) record = zipf_.Draw(random);
      break;
    case Distribution::kUniform:
      for (uint64_t& record : records) record = random.Below(loaded_);
      break;
    case Distribution::kLatest:
      DrawLatest(random, readable, records);
      break;
  }
}

void RecordChooser::DrawScrambled(Random& random, uint64_t readable,
                                  std::span<uint64_t> records) const {
  const auto draw_rank = [&] { return popularity_.Rank(random.Fraction()); };
  // The CPU pipelines two short loops better than one long one.
  for (uint64_t& rank : records) rank = draw_rank();
  for (uint64_t& record : records) {
    record = YcsbHash(record) % scrambled_range_;
    while (record >= readable) record = YcsbHash(draw_rank()) % scrambled_range_;
  }
}

void RecordChooser::DrawLatest(Random& random, uint64_t readable, std::span<uint64_t> records) {
  const uint64_t newest = readable - 1;
  const uint64_t ages = std::max<uint64_t>(newest, 1);
  if (age_.items() != ages) age_ = YcsbZipfian(ages);
  for (uint64_t& record : records) record = newest - age_.Rank(random.Fraction());
}

}  // namespace leasekv::bench
