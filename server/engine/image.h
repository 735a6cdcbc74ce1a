#pragma once

#include <atomic>
#include <memory>
#include <span>

#include "server/store/store.h"

namespace leasekv::server {

// Bounds the heap memory of one kind of work. It admits any size until it is used up, so a large
// value is not starved by small ones.
class ByteBudget {
 public:
  struct GiveBack {
    void operator()(ByteBudget* budget) const { budget->used_ -= bytes; }
    uint64_t bytes;
  };
  using Share = std::unique_ptr<ByteBudget, GiveBack>;

  explicit ByteBudget(uint64_t limit) : limit_(limit) {}

  bool used_up() const { return used_ >= limit_; }
  uint64_t used() const { return used_; }

  Share Take(uint64_t bytes) {
    used_ += bytes;
    return {this, {bytes}};
  }

 private:
  const uint64_t limit_;
  std::atomic<uint64_t> used_ = 0;
};

// A value that stays in place for as long as this lives, so it is filled or sent under no lock.
class HeldValue {
 public:
  virtual ~HeldValue() = default;
  virtual std::span<char> bytes() const = 0;
};

// A record on the heap, on its way to or from the disk.
class Image final : public HeldValue {
 public:
  // The value is left to be filled.
  Image(std::string_view key, size_t value_size, ByteBudget::Share share = {})
      : share_(std::move(share)),
        memory_(new char[sizeof(proto::RecordHeader) + key.size() + value_size]),
        header_(*new (memory_.get()) proto::RecordHeader{}),
        value_(CopyTo(memory_.get() + sizeof(proto::RecordHeader), key), value_size) {
    header_.set_shape({key.size(), value_size});
  }

  // Counts it against `budget`, if nothing does yet. False if that is used up.
  bool ChargeTo(ByteBudget& budget) {
    if (!share_ && !budget.used_up()) share_ = budget.Take(value_.size());
    return share_ != nullptr;
  }

  proto::RecordHeader& header() const { return header_; }
  std::span<char> bytes() const override { return value_; }

 private:
  ByteBudget::Share share_;
  const std::unique_ptr<char[]> memory_;
  proto::RecordHeader& header_;
  const std::span<char> value_;
};

}  // namespace leasekv::server
