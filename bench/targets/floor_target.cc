#include <unistd.h>

#include "bench/targets/targets.h"
#include "common/bytes.h"
#include "common/hash.h"
#include "common/huge_pages.h"

namespace leasekv::bench {
namespace {

class FloorTarget final : public Target {
 public:
  // The header that precedes each value.
  struct Head {
    uint64_t checksum;
    uint32_t key_size;
    std::array<char, RecordKey::kMaxDigits + 4> key;
  };

  static uint64_t SlotsFor(const Workload& workload) { return 2 * workload.records; }
  static uint64_t StrideFor(const Workload& workload) {
    return (sizeof(Head) + workload.value_bytes + 15) / 16 * 16;
  }

  FloorTarget(const Workload& workload, bool checksum, SharedMemory memory, Mapping buffer)
      : memory_(std::move(memory)),
        buffer_(std::move(buffer)),
        slots_(reinterpret_cast<uint64_t*>(memory_.mapping.data()), SlotsFor(workload)),
        records_(memory_.mapping.bytes().subspan(slots_.size_bytes())),
        stride_(StrideFor(workload)),
        value_bytes_(workload.value_bytes),
        checksum_(checksum) {
    std::fill_n(buffer_.data(), buffer_.size(), 'v');
    HugePager(memory_).MergeAll();
  }

  Status Get(std::string_view key, std::string* value) override {
    const uint64_t slot = SlotOf(key, Hash(key, 0));
    if (slot == 0) return Status(Code::kNotFound);
    const Head& head = HeadOf(slot);
    value->resize(value_bytes_ - buffer_.size());
    char* copy = buffer_.size() != 0 ? buffer_.data() : value->data();
    CopyTo(copy, {reinterpret_cast<const char*>(&head + 1), value_bytes_});
    if (!checksum_ || Hash({copy, value_bytes_}, 1) == head.checksum) return {};
    return Error(Code::kProtocolError, "a record is damaged");
  }

  Status Set(std::string_view key, std::string_view value, Duration /*ttl*/) override {
    const uint64_t hash = Hash(key, 0);
    uint64_t& slot = SlotOf(key, hash);
    if (value.size() != value_bytes_ || (slot == 0 && (count_ + 1) * stride_ > records_.size())) {
      return Error(Code::kNoRoom, "the floor holds only the records that were loaded");
    }
    if (slot == 0) slot = ++count_ << kTagBits | (hash & kTagMask);
    if (buffer_.size() != 0) value = {buffer_.data(), buffer_.size()};
    Head& head = HeadOf(slot);
    head.checksum = checksum_ ? Hash(value, 1) : 0;
    head.key_size = key.size();
    CopyTo(head.key.data(), key);
    CopyTo(reinterpret_cast<char*>(&head + 1), value);
    return {};
  }

  Status Apply(Edit /*edit*/, std::string_view /*key*/, std::string_view /*value*/,
               Duration /*ttl*/) override {
    return Error(Code::kInvalidArgument, "the floor only gets and sets");
  }

  void GetBatch(std::span<const std::string_view> keys, std::vector<GetResult>* results) override {
    results->resize(keys.size());
    for (size_t i = 0; i < keys.size(); ++i)
      (*results)[i].status = Get(keys[i], &(*results)[i].value);
  }

  void SetBatch(std::span<const KeyValue> items, Duration ttl,
                std::vector<Status>* results) override {
    results->clear();
    for (const KeyValue& item : items) results->push_back(Set(item.key, item.value, ttl));
  }

  std::string_view transport() const override { return "none"; }
  Counters counters() const override { return {}; }

 private:
  // A slot holds a record's number (from 1) in its high bits, and part of the key's hash below.
  static constexpr int kTagBits = 16;
  static constexpr uint64_t kTagMask = (1 << kTagBits) - 1;

  Head& HeadOf(uint64_t slot) const {
    return *reinterpret_cast<Head*>(&records_[((slot >> kTagBits) - 1) * stride_]);
  }

  // The key's slot, or the empty one where it would go.
  uint64_t& SlotOf(std::string_view key, uint64_t hash) const {
    for (uint64_t at = Spread(hash, slots_.size());; at = at + 1 == slots_.size() ? 0 : at + 1) {
      uint64_t& slot = slots_[at];
      if (slot == 0) return slot;
      if (((slot ^ hash) & kTagMask) != 0) continue;
      const Head& head = HeadOf(slot);
      if (std::string_view(head.key.data(), head.key_size) == key) return slot;
    }
  }

  SharedMemory memory_;
  // With --in_place, the same kind of buffer as leasekv's target uses. Otherwise empty.
  Mapping buffer_;
  std::span<uint64_t> slots_;
  std::span<char> records_;
  uint64_t stride_;
  uint64_t value_bytes_;
  bool checksum_;
  uint64_t count_ = 0;
};

}  // namespace

Result<std::unique_ptr<Target>> OpenFloor(const Workload& workload, bool checksum) {
  const uint64_t per_record = 2 * sizeof(uint64_t) + FloorTarget::StrideFor(workload);
  const uint64_t installed = sysconf(_SC_PHYS_PAGES) * sysconf(_SC_PAGESIZE);
  if (workload.threads != 1 || workload.mix.insert > 0 || workload.mix.remove > 0 ||
      workload.ttl > 0ns || workload.records > installed / per_record) {
    return Error(Code::kInvalidArgument,
                 "the floor takes one thread, no inserts, deletes or TTLs, and records that fit in "
                 "this host's memory");
  }
  LEASEKV_ASSIGN_OR_RETURN(
      SharedMemory memory,
      SharedMemory::Create("leasekv-floor", workload.records * per_record, Mapping::Access::kRead));
  Mapping buffer;
  if (workload.in_place) {
    LEASEKV_ASSIGN_OR_RETURN(buffer, Mapping::Private(workload.value_bytes));
  }
  return std::make_unique<FloorTarget>(workload, checksum, std::move(memory), std::move(buffer));
}

}  // namespace leasekv::bench
