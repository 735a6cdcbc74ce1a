#include "bench/operations.h"

namespace leasekv::bench {
namespace {

std::array<double, 4> KindBounds(const Mix& mix) {
  return {mix.read / mix.total(), (mix.read + mix.update) / mix.total(),
          (mix.read + mix.update + mix.insert) / mix.total(),
          (mix.read + mix.update + mix.insert + mix.read_modify_write) / mix.total()};
}

}  // namespace

size_t SequentialSource::Fill(std::span<Operation> block) {
  for (Operation& operation : block) {
    operation.kind = kind_;
    operation.record = next_++;
    operation.key.Assign(format_.NumberOf(operation.record), format_.min_digits);
  }
  return block.size();
}

WorkloadSource::WorkloadSource(const Workload& workload, InsertSequence& inserts, Random random)
    : inserts_(inserts),
      random_(random),
      chooser_(workload),
      format_(workload.key_format),
      has_inserts_(workload.mix.insert > 0),
      kind_bounds_(KindBounds(workload.mix)) {}

size_t WorkloadSource::Fill(std::span<Operation> block) {
  numbers_.resize(block.size());
  chooser_.Draw(random_, inserts_.readable(), numbers_);
  for (size_t i = 0; i < block.size(); ++i) {
    block[i].kind = DrawKind();
    block[i].record = block[i].kind == Operation::Kind::kInsert ? inserts_.Claim() : numbers_[i];
    numbers_[i] = format_.NumberOf(block[i].record);
  }
  for (size_t i = 0; i < block.size(); ++i) block[i].key.Assign(numbers_[i], format_.min_digits);
  return block.size();
}

void WorkloadSource::Finish(std::span<const Operation> block) {
  if (!has_inserts_) return;
  for (const Operation& operation : block) {
    if (operation.kind == Operation::Kind::kInsert) inserts_.Acknowledge(operation.record);
  }
}

Operation::Kind WorkloadSource::DrawKind() {
  const double fraction = random_.Fraction();
  int kind = 0;
  for (const double bound : kind_bounds_) kind += static_cast<int>(fraction >= bound);
  return static_cast<Operation::Kind>(kind);
}

}  // namespace leasekv::bench
