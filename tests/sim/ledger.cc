#include "tests/sim/ledger.h"

#include "common/bytes.h"

namespace leasekv::sim {
namespace {

using history::Event;

// The clocks' 10%, and the microsecond to which a TTL is rounded.
constexpr double kDrift = 0.11;

constexpr auto kKindNames = std::to_array<std::string_view>(
    {"get", "exists", "set", "add", "cas", "delete", "touch", "flush", "evict", "crash"});

// What follows a value's id: noise, from a place that depends on the id.
std::string_view Filling(uint64_t id, size_t value_size) {
  constexpr size_t kPlaces = 64 * kKiB;
  static const std::string noise = [] {
    Dice dice(0);
    std::string bytes(2 * kPlaces, 0);
    for (char& byte : bytes) byte = static_cast<char>(dice.Next());
    return bytes;
  }();
  return std::string_view(noise).substr(id * 7919 % kPlaces, value_size - sizeof(id));
}

}  // namespace

Ledger::Value Ledger::NewValue(uint64_t key, size_t size, uint32_t flags) {
  written_.push_back({key, size, flags});
  const uint64_t id = written_.size();
  return {id, StrCat(BytesOf(id), Filling(id, size))};
}

uint64_t Ledger::Identify(uint64_t key, std::string_view bytes, const RecordInfo& info) {
  const size_t size = bytes.size();
  const uint64_t id = Take<uint64_t>(bytes).value_or(0);
  const auto reject = [&](std::string_view why) {
    world_.Fail(kInconsistent, "a read of key ", key, " returned value ", id, ", ", why);
    return id;
  };
  if (id == 0 || id > written_.size()) return reject("which nobody wrote");
  Written& written = written_[id - 1];
  if (written.key != key) return reject("which is another key's");
  if (written.size != size || bytes != Filling(id, size)) return reject("torn");
  if (written.flags != info.flags) return reject("with the wrong flags");
  if (written.version == 0) written.version = info.version;
  if (written.version != info.version ||
      id_of_version_.try_emplace(info.version, id).first->second != id) {
    return reject("with the wrong version");
  }
  if (size > kMaxMessageBytes) world_.tally.Add(Seen::kLargeValueRead);
  return id;
}

void Ledger::Record(const Event& event) {
  events_.push_back(event);
  if (!world_.tracing) return;
  world_.Trace("thread ", event.actor, ": ", kKindNames[static_cast<size_t>(event.kind)], " key ",
               event.key, " value ", event.value, " expected ", event.expected, " ttl ",
               event.ttl.count(), " since ", event.start.count(), ": ",
               Status(event.code).ToString());
}

void Ledger::OnEviction(const proto::RecordHeader& record) {
  std::string_view bytes = record.value();
  const uint64_t id = Take<uint64_t>(bytes).value_or(0);
  if (id == 0 || id > written_.size()) {
    return world_.Fail(kInconsistent, "the server evicted a value that nobody wrote");
  }
  Record({.kind = Event::Kind::kEvict,
          .key = written_[id - 1].key,
          .value = id,
          .start = world_.now(),
          .end = world_.now()});
}

void Ledger::OnServerAnswering() {
  for (const Time crash : std::exchange(unsettled_crashes_, {})) {
    Record({.kind = Event::Kind::kCrash, .start = crash, .end = world_.now()});
  }
}

void Ledger::Check() {
  OnServerAnswering();
  if (world_.plan.wild_clocks || !world_.failure.empty()) return;
  const history::Verdict verdict = history::Check(events_, {.drift = kDrift});
  if (!verdict.linearizable) world_.Fail(kInconsistent, "not linearizable\n", verdict.report);
}

uint64_t Ledger::Digest() const {
  uint64_t digest = 0;
  const auto mix = [&](auto... fields) { ((digest = Hash(BytesOf(fields), digest)), ...); };
  for (const Event& event : events_) {
    mix(event.kind, event.actor, event.key, event.value, event.expected, event.ttl, event.code,
        event.start, event.end);
  }
  return digest;
}

}  // namespace leasekv::sim
