#include "tests/sim/disk.h"

namespace leasekv::sim {
namespace {

Status Failed() { return Error(Code::kStorageError, "the disk failed"); }

server::Attributes Shifted(server::Attributes attributes, Duration by) {
  if (attributes.expiry != proto::kNever) {
    attributes.expiry = std::max(attributes.expiry + by, proto::ServerTime(1us));
  }
  return attributes;
}

}  // namespace

void Platter::Apply(const std::vector<Change>& group) {
  for (const auto& [key, record] : group) {
    if (key.empty()) records.clear();
    records.erase(key);
    if (record) records[key] = *record;
  }
}

Disk::Disk(World& world, Platter& platter, const server::Engine& engine)
    : world_(world),
      platter_(platter),
      engine_(engine),
      store_clock_at_start_(platter.store_clock + (world.now() - platter.store_clock_at)) {
  const std::vector<Platter::Change> unsynced = std::exchange(platter.unsynced, {});
  if (unsynced.empty() || world.dice.Chance(0.5)) return;
  platter.Apply(unsynced);
  world.tally.Add(Seen::kUnsyncedWriteFound);
}

Status Disk::Read(std::string_view key, std::function<void(const Found&)> done) {
  world_.tally.Add(Seen::kLoad);
  After(Latency(), [this, key, done = std::move(done)] {
    std::optional<Platter::Record> found;
    if (const auto held = platter_.records.find(std::string(key)); held != platter_.records.end())
      found = held->second;
    const bool fails = world_.Strikes(world_.plan.disk_fault_chance);
    After(world_.Strikes(0.2) ? world_.dice.UpTo(20 * world_.plan.pace) : Latency(),
          [this, done, found, fails] {
            if (fails) return done(Failed());
            if (!found) return done(std::nullopt);
            done(Record{Shifted(found->attributes, -store_clock_at_start_), found->value});
          });
  });
  return {};
}

Status Disk::Commit(std::span<Write> writes) {
  if (refusing()) return Failed();
  std::ranges::move(writes, std::back_inserter(gathered_));
  return {};
}

void Disk::Dispatch() {
  if (group_.empty() && !gathered_.empty()) StartGroup();
}

void Disk::StartGroup() {
  group_.swap(gathered_);
  if (!unplugged_) platter_.unsynced = ChangesOfGroup();
  After(Latency(), [this] {
    if (unplugged_) return EndGroup(Failed());
    if (world_.Strikes(world_.plan.disk_fault_chance)) {
      world_.tally.Add(Seen::kDiskFailure);
      refuses_until_ = world_.EndOfFault() + 1ns;
      if (world_.dice.Chance(0.5))
        return EndGroup(
            Error(Code::kUnknownOutcome, "the write was not synced, and may yet take effect"));
      platter_.unsynced.clear();
      return EndGroup(Failed());
    }
    platter_.Apply(std::exchange(platter_.unsynced, {}));
    After(Latency(), [this] { EndGroup({}); });
  });
}

// A success is told to one write at a time, so that requests are served in between.
void Disk::EndGroup(const Status& status) {
  const auto end_first = [](std::deque<Write>& writes, const Status& outcome) {
    writes.front().done(outcome);
    writes.front().wake();
    writes.pop_front();
  };
  end_first(group_, status);
  while (!status.ok() && !group_.empty()) end_first(group_, status);
  while (!status.ok() && !gathered_.empty()) end_first(gathered_, Failed());
  group_.empty() ? Dispatch() : After(Latency() / 8, [this] { EndGroup({}); });
}

std::vector<Platter::Change> Disk::ChangesOfGroup() const {
  std::vector<Platter::Change> changes;
  for (const Write& write : group_) {
    Platter::Change& change = changes.emplace_back(Platter::Change{std::string(write.key)});
    if (!write.record) continue;
    change.record = {Shifted(write.record->attributes, store_clock_at_start_),
                     std::string(write.record->value)};
  }
  return changes;
}

Time Disk::Step() {
  if (world_.now() >= next_tick_) {
    next_tick_ = world_.now() + world_.plan.engine.trust_term / 2;
    const Time before = world_.now();
    const proto::ServerTime now = engine_.Now();
    if (!unplugged_ && before == world_.now()) {
      recorded_time_ = now;
      platter_.store_clock = store_clock_at_start_ + now.time_since_epoch();
      platter_.store_clock_at = before;
    }
  }
  while (!agenda_.empty() && agenda_.begin()->first <= world_.now())
    agenda_.extract(agenda_.begin()).mapped()();
  return agenda_.empty() ? next_tick_ : std::min(next_tick_, agenda_.begin()->first);
}

void Disk::PullPlug() { unplugged_ = true; }

void Disk::Drain() {
  PullPlug();
  Dispatch();
  while (!agenda_.empty()) agenda_.extract(agenda_.begin()).mapped()();
}

void Disk::After(Duration delay, std::function<void()> step) {
  agenda_.emplace(world_.now() + delay, std::move(step));
}

}  // namespace leasekv::sim
