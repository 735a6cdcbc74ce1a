#pragma once

#include <deque>

#include "server/engine/cache_device.h"
#include "tests/sim/world.h"

namespace leasekv::sim {

// One server's disk cache. Its work takes time, and may leave wrong bytes.
class CacheDevice final : public server::CacheDevice {
 public:
  explicit CacheDevice(World& world) : world_(world), ring_(world.plan.disk_cache_bytes, '\0') {}

  uint64_t size() const override { return ring_.size(); }
  uint64_t end() const override { return end_; }
  uint64_t written() const override { return written_; }
  uint64_t errors() const override { return 0; }

  std::optional<uint64_t> AppendCopy(std::string_view bytes) override {
    if (world_.Strikes(world_.plan.disk_fault_chance)) return std::nullopt;
    const auto copy = std::make_shared<std::string>(bytes);
    return Append(*copy, [copy] {});
  }

  uint64_t Append(std::string_view bytes, Done done) override {
    Later([this, bytes, done = std::move(done)] {
      const bool fails = world_.Strikes(world_.plan.disk_fault_chance);
      for (size_t i = 0; i < bytes.size() && !fails; ++i) ring_[(written_ + i) % size()] = bytes[i];
      written_ += bytes.size();
      done();
    });
    return std::exchange(end_, end_ + bytes.size());
  }

  void Read(uint64_t position, std::span<char> into, Done done) override {
    world_.tally.Add(Seen::kDiskCacheLoad);
    Later([=, this, done = std::move(done)] {
      for (size_t i = 0; i < into.size(); ++i) into[i] = ring_[(position + i) % size()];
      done();
    });
  }

  // As in Disk.
  Time Step() {
    while (!agenda_.empty() && agenda_.front().first <= world_.now()) RunFirst();
    return agenda_.empty() ? kNever : agenda_.front().first;
  }
  void Drain() {
    while (!agenda_.empty()) RunFirst();
  }

 private:
  void Later(std::function<void()> step) {
    agenda_.emplace_back(world_.now() + world_.dice.UpTo(world_.plan.disk_latency),
                         std::move(step));
  }
  void RunFirst() {
    const std::function<void()> step = std::move(agenda_.front().second);
    agenda_.pop_front();
    step();
  }

  World& world_;
  std::string ring_;
  uint64_t end_ = 0;
  uint64_t written_ = 0;
  std::deque<std::pair<Time, std::function<void()>>> agenda_;  // Each waits for those before it.
};

}  // namespace leasekv::sim
