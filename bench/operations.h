#pragma once

#include <array>
#include <cstdint>
#include <optional>
#include <span>
#include <vector>

#include "bench/insert_sequence.h"
#include "bench/record_chooser.h"
#include "bench/record_key.h"
#include "bench/target.h"
#include "bench/workload.h"
#include "common/random.h"
#include "model/trace/prefix.h"

namespace leasekv::bench {

struct Operation {
  enum class Kind : uint8_t { kRead, kUpdate, kInsert, kReadModifyWrite, kEdit };

  bool reads() const { return kind == Kind::kRead || kind == Kind::kReadModifyWrite; }
  bool sets() const { return kind != Kind::kRead && kind != Kind::kEdit; }
  bool edits() const { return kind == Kind::kEdit; }
  bool is_page() const { return page != model::Page::kNone; }

  RecordKey key;
  uint64_t record = 0;
  std::optional<uint32_t> value_bytes;  // Overrides the workload's value size.
  std::optional<Duration> ttl;          // Overrides the workload's TTL.
  std::optional<Instant> due;           // The earliest time at which it may start.
  Kind kind = Kind::kRead;
  Edit edit = Edit::kDelete;  // For kEdit. Only a trace has other edits than deletes.
  bool may_fill = true;
  model::Page page = model::Page::kNone;
};

// One thread's supply of operations.
class OperationSource {
 public:
  virtual ~OperationSource() = default;

  // Returns how many operations it wrote. That is less than the block only at the end.
  virtual size_t Fill(std::span<Operation> block) = 0;

  // Whether operations may be drawn before the earlier ones have run.
  virtual bool CanDrawAhead() const { return true; }

  // Whether a batch must not put its reads ahead of its writes.
  virtual bool KeepsOrder() const { return false; }

  // Called after each block has run.
  virtual void Finish(std::span<const Operation> /*block*/) {}
};

// One kind of operation on each record in turn, from `first`.
class SequentialSource final : public OperationSource {
 public:
  SequentialSource(Operation::Kind kind, uint64_t first, const KeyFormat& format)
      : kind_(kind), next_(first), format_(format) {}

  size_t Fill(std::span<Operation> block) override;

 private:
  Operation::Kind kind_;
  uint64_t next_;
  KeyFormat format_;
};

// A workload's mix of operations, on records drawn from its distribution.
class WorkloadSource final : public OperationSource {
 public:
  WorkloadSource(const Workload& workload, InsertSequence& inserts, Random random);

  size_t Fill(std::span<Operation> block) override;
  bool CanDrawAhead() const override { return !has_inserts_; }  // An insert changes later draws.
  void Finish(std::span<const Operation> block) override;

 private:
  Operation::Kind DrawKind();

  InsertSequence& inserts_;
  Random random_;
  RecordChooser chooser_;
  KeyFormat format_;
  bool has_inserts_;
  std::array<double, 4> kind_bounds_;  // The cumulative shares of all kinds but the last.
  std::vector<uint64_t> numbers_;      // A block's records, and then the numbers in their keys.
};

}  // namespace leasekv::bench
