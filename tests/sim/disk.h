#pragma once

#include <deque>
#include <map>

#include "server/engine/engine.h"
#include "tests/sim/world.h"

namespace leasekv::sim {

// What outlives a server.
struct Platter {
  struct Record {
    server::Attributes attributes;  // The expiry is on the store's clock.
    std::string value;
  };
  struct Change {
    std::string key;
    std::optional<Record> record;
  };

  void Apply(const std::vector<Change>& group);

  std::map<std::string, Record> records;
  std::vector<Change> unsynced;  // The next server may find these, all or none.
  Duration store_clock{0};
  Time store_clock_at{0};
};

// One server's disk. Its work takes time, ends in any order that a real one's could, and may fail.
class Disk final : public server::Disk {
 public:
  Disk(World& world, Platter& platter, const server::Engine& engine);

  Status Read(std::string_view key, std::function<void(const Found&)> done) override;
  Status Commit(std::span<Write> writes) override;
  void Dispatch() override;
  Status List(std::string, proto::Databases, std::string,
              std::function<void(Result<Page>)>) override {
    return Unused();
  }
  Status Backup(std::string, std::function<void(const Status&)>) override { return Unused(); }
  proto::ServerTime recorded_time() const override {
    return refusing() ? proto::kNever : recorded_time_;
  }
  void AddStats(proto::Stats& /*stats*/) const override {}

  // Does what is due, and returns when more will be. It runs on the server's thread, because a
  // fiber that waited for a lock would stop them all.
  Time Step();

  // From now on nothing reaches the platter.
  void PullPlug();
  // Ends the work that is left.
  void Drain();

 private:
  static Status Unused() {
    return Error(Code::kInvalidArgument, "the simulation does not do this");
  }

  bool refusing() const { return unplugged_ || world_.now() < refuses_until_; }
  void After(Duration delay, std::function<void()> step);
  Duration Latency() { return world_.dice.UpTo(world_.plan.disk_latency); }
  void StartGroup();
  void EndGroup(const Status& status);
  std::vector<Platter::Change> ChangesOfGroup() const;

  World& world_;
  Platter& platter_;
  const server::Engine& engine_;
  const Duration store_clock_at_start_;
  proto::ServerTime recorded_time_;

  std::multimap<Time, std::function<void()>> agenda_;
  std::deque<Write> gathered_;
  std::deque<Write> group_;
  Time next_tick_{0};
  Time refuses_until_{0};
  bool unplugged_ = false;
};

}  // namespace leasekv::sim
