#include "tests/sim/ledger.h"

#include <charconv>

#include "common/bytes.h"
#include "tests/history/pair.h"

namespace leasekv::sim {
namespace {

using history::Event;

// The clocks' 10%, and the microsecond to which a TTL is rounded.
constexpr double kDrift = 0.11;

constexpr uint64_t kCountsPerSet = 1 << 20;

constexpr auto kKindNames =
    std::to_array<std::string_view>({"get", "exists", "set", "add", "cas", "delete", "touch",
                                     "flush", "evict", "crash", "append", "increment", "replace"});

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

// The keys of a pair share a tag, and so a shard.
std::string Ledger::KeyName(uint64_t key) const {
  std::string name = StrCat("key", std::string(key % 5, '-'), key);
  if (!IsPaired(key)) return name;
  return StrCat(name, "{", (key - world_.plan.FirstOfPair(0)) / 2, "}");
}

Ledger::Value Ledger::NewValue(uint64_t key, size_t size, uint32_t flags) {
  written_.push_back({key, size, flags});
  const uint64_t id = written_.size();
  if (IsCounter(key)) return {id * kCountsPerSet, StrCat(id * kCountsPerSet)};
  return {id, StrCat(BytesOf(id), Filling(id, size))};
}

Ledger::Value Ledger::NewTail(uint64_t key, bool may_create) {
  Value tail = NewValue(key, sizeof(uint64_t), 0);
  written_.back().is_tail = true;
  written_.back().may_create = may_create;
  ++tails_;
  return tail;
}

std::nullopt_t Ledger::Reject(uint64_t key, uint64_t id, std::string_view why) {
  world_.Fail(kInconsistent, "key ", key, " was seen with value ", id, ", ", why);
  return std::nullopt;
}

std::optional<uint64_t> Ledger::IdOf(uint64_t key, std::string_view bytes,
                                     std::optional<uint32_t> flags) {
  uint64_t count = 0;
  if (IsCounter(key) && std::from_chars(bytes.begin(), bytes.end(), count).ptr != bytes.end())
    return Reject(key, count, "which is no number");
  uint64_t last = 0;
  do {
    const uint64_t id = IsCounter(key) ? count / kCountsPerSet : Take<uint64_t>(bytes).value_or(0);
    if (id == 0 || id > written_.size()) return Reject(key, id, "which nobody wrote");
    Written& written = written_[id - 1];
    if (written.key != key) return Reject(key, id, "which is another key's");
    if (last == 0 && flags && written.flags != flags)
      return Reject(key, id, "with the wrong flags");
    if (IsCounter(key)) return count;
    const bool is_in_place = last != 0 ? written.is_tail : !written.is_tail || written.may_create;
    if (!is_in_place || !bytes.starts_with(Filling(id, written.size)))
      return Reject(key, id, "torn");
    if (written.follows.value_or(last) != last) return Reject(key, id, "appended twice");
    written.follows = std::exchange(last, id);
    bytes.remove_prefix(written.size - sizeof(id));
  } while (!bytes.empty());
  return last;
}

uint64_t Ledger::Identify(uint64_t key, std::string_view bytes, const RecordInfo& info) {
  const uint64_t id = IdOf(key, bytes, info.flags).value_or(0);
  if (version_of_id_.try_emplace(id, info.version).first->second != info.version ||
      id_of_version_.try_emplace({key, info.version}, id).first->second != id) {
    Reject(key, id, "with the wrong version");
  }
  if (bytes.size() > kMaxMessageBytes) world_.tally.Add(Seen::kLargeValueRead);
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
  const std::string_view name = record.key();
  const uint64_t key = std::stoull(std::string(name.substr(name.find_first_of("0123456789"))));
  const uint64_t value = IdOf(key, record.value(), record.flags()).value_or(0);
  // A disk cache may lose the value at any time after its first eviction.
  const bool may_stay = world_.plan.disk_cache_bytes > 0;
  if (may_stay && !evicted_.insert(value).second) return;
  Record({.kind = Event::Kind::kEvict,
          .key = key,
          .value = value,
          .start = world_.now(),
          .end = may_stay ? Duration::max() : world_.now()});
}

bool Ledger::IsPartOfAValue(uint64_t key, uint64_t version, uint64_t offset,
                            std::string_view bytes) const {
  const auto id = id_of_version_.find({key, version});
  if (id == id_of_version_.end() || written_[id->second - 1].is_tail) return true;
  const std::string whole =
      StrCat(BytesOf(id->second), Filling(id->second, written_[id->second - 1].size));
  return std::string_view(whole).substr(std::min(offset, whole.size())).starts_with(bytes);
}

void Ledger::OnUnknownLoss() {
  for (uint64_t key = 0; key < world_.plan.all_keys(); ++key) {
    Record({.kind = Event::Kind::kDelete,
            .key = key,
            .code = Code::kUnknownOutcome,
            .start = world_.now(),
            .end = world_.now()});
  }
}

void Ledger::OnServerAnswering() {
  for (const Time crash : std::exchange(unsettled_crashes_, {})) {
    Record({.kind = Event::Kind::kCrash, .start = crash, .end = world_.now()});
  }
}

void Ledger::Check() {
  OnServerAnswering();
  if (world_.plan.wild_clocks || !world_.failure.empty()) return;
  for (Event& event : events_) {
    if (event.kind != Event::Kind::kAppend && event.kind != Event::Kind::kAdd) continue;
    const std::optional<uint64_t> follows =
        IsCounter(event.key) ? std::nullopt : written_[event.value - 1].follows;
    if (!follows) continue;
    event.expected = *follows;
    if ((event.kind == Event::Kind::kAdd) == (*follows == 0)) continue;
    // The value shows which of the two a Redis APPEND was.
    if (event.code == Code::kOk) Reject(event.key, event.value, "not where its reply has put it");
    event.code = Code::kUnavailable;
  }
  const history::Verdict verdict = history::Check(events_, {.drift = kDrift});
  if (!verdict.linearizable) world_.Fail(kInconsistent, "not linearizable\n", verdict.report);
  for (uint64_t pair = 0; pair < world_.plan.pairs; ++pair) {
    const history::Verdict as_one = history::CheckPair(events_, world_.plan.FirstOfPair(pair));
    if (!as_one.linearizable)
      world_.Fail(kInconsistent, "not atomic, with the next key taken as ", as_one.report);
  }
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
