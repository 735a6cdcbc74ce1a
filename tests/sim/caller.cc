#include "tests/sim/caller.h"

namespace leasekv::sim {
namespace {

// Covers the longest back-off, and the time for which a vanished client's upload pins memory.
constexpr Duration kRecoveryTime = 15s;

bool IsAnswer(const Status& status) { return status.ok() || status.IsNotFound(); }

}  // namespace

void Caller::CallAtRandom() {
  Dice& dice = world_.dice;
  start_ = world_.now();
  timeout_ = dice.Chance(0.03) ? dice.UpTo(world_.plan.read_term()) : 2 * LongestWriteTime();
  if (dice.Chance(world_.plan.redis_chance)) return CallRedis();
  uses_memcached_ = dice.Chance(world_.plan.memcached_chance);
  uses_events_ = events_ != nullptr && !uses_memcached_ && dice.Chance(0.6);
  const uint64_t key = DrawKey();
  switch (static_cast<Verb>(dice.Weighted(world_.plan.verb_weights))) {
    case Verb::kGet:
    case Verb::kCount:
      return static_cast<void>(Get(key));
    case Verb::kGetBatch:
      return GetBatch();
    case Verb::kExists:
      if (dice.Chance(0.6)) return dice.Chance(0.5) ? GetRange(key) : Probe(key);
      return Record({.kind = Kind::kExists, .key = key},
                    client_.Exists(ledger_.KeyName(key), {timeout_}));
    case Verb::kExistsBatch:
      return ExistsBatch();
    case Verb::kSet:
      return static_cast<void>(Write(Kind::kSet, key, DrawSize()));
    case Verb::kSetBatch:
      return SetBatch();
    case Verb::kAdd:
      return static_cast<void>(Write(Kind::kAdd, key, DrawSize()));
    case Verb::kCompareAndSet:
      if (last_read_[key].value == 0) return static_cast<void>(Get(key));
      return static_cast<void>(Write(Kind::kCompareAndSet, key, DrawSize()));
    case Verb::kDelete:
      return Change(Kind::kDelete, key);
    case Verb::kTouch:
      return Change(Kind::kTouch, key);
    case Verb::kAppend:
      return Append(key);
    case Verb::kUseCounter:
      return UseCounter(world_.plan.keys + dice.Below(Plan::kCounters));
    case Verb::kFlush:
      world_.tally.Add(Seen::kFlush);
      return Change(Kind::kFlush, 0);
    case Verb::kUsePair:
      return UsePair(world_.plan.FirstOfPair(dice.Below(world_.plan.pairs)));
  }
}

void Caller::ExpectRecovery() {
  uses_memcached_ = uses_events_ = false;
  timeout_ = 2 * (LongestWriteTime() + world_.plan.engine.trust_term + 4 * world_.plan.etcd_lease);
  const auto write_and_read = [this] {
    const uint64_t key = DrawKey();
    start_ = world_.now();
    const Status written = Write(Kind::kSet, key, kSmallestValue);
    world_.scheduler.SleepFor(1ns);
    start_ = world_.now();
    const Status read = Get(key);
    world_.scheduler.SleepFor(1ns);
    return written.ok() && !IsAnswer(read) ? read : written;
  };
  Status status = write_and_read();
  while (!status.ok() && world_.now() < world_.plan.calm_at + kRecoveryTime) {
    status = write_and_read();
  }
  if (status.ok()) status = write_and_read();
  // It may have a broken connection to each of the other servers, and not know. So may each core of
  // a shared client.
  for (uint64_t left = world_.plan.servers * (line_ == nullptr ? 3 : 1) - 1;
       !status.ok() && left > 0; --left)
    status = write_and_read();
  if (status.ok()) return world_.tally.Add(Seen::kRecovery);
  world_.Fail(kNotLive, "thread ", world_.scheduler.current(),
              " still fails after the faults have ended: ", status.ToString());
}

Status Caller::Get(uint64_t key) {
  result_.status = OnPort([&](auto& client) {
    return client.Get(ledger_.KeyName(key), &result_.value, &result_.info, {timeout_});
  });
  RecordGet(key, result_);
  return result_.status;
}

// A range need not show which value it is from, so its version must.
void Caller::GetRange(uint64_t key) {
  const uint64_t offset = world_.dice.Below(DrawSize());
  RecordInfo info;
  const Status status =
      client_.GetRange(ledger_.KeyName(key), offset, DrawSize(), &result_.value, &info, {timeout_});
  if (status.ok()) world_.tally.Add(Seen::kRangeRead);
  if (status.ok() && !ledger_.IsPartOfAValue(key, info.version, offset, result_.value))
    world_.Fail(kInconsistent, "a range of key ", key, " is torn");
  Record({.kind = Kind::kExists, .key = key}, status);
}

void Caller::Probe(uint64_t key) {
  const std::string name = ledger_.KeyName(key);
  const std::string_view view = name;
  size_t count = 0;
  const Status status = client_.LongestPrefix({&view, 1}, &count, {.timeout = timeout_});
  Record({.kind = Kind::kExists, .key = key},
         status.ok() && count == 0 ? Status(Code::kNotFound) : status);
}

Status Caller::Write(Kind kind, uint64_t key, size_t size) {
  const std::string name = ledger_.KeyName(key);
  const WriteOptions options = DrawWriteOptions();
  const Ledger::Value value = ledger_.NewValue(key, size, options.flags);
  history::Event event{.kind = kind, .key = key, .value = value.id, .ttl = options.ttl};
  if (kind == Kind::kCompareAndSet) event.expected = last_read_[key].value;
  uses_memcached_ &= options.ttl == 0ns;
  const Status status = OnPort([&](auto& client) {
    if (kind == Kind::kCompareAndSet)
      return client.CompareAndSet(name, value.bytes, last_read_[key].version, options);
    return kind == Kind::kAdd ? client.Add(name, value.bytes, options)
                              : client.Set(name, value.bytes, options);
  });
  RecordWrite(event, status, size);
  // A larger value may also wait for memory that other clients' transfers have pinned.
  if (size <= world_.plan.memory_bytes / 1024 ||
      world_.plan.largest_value <= proto::kMaxReplyBody) {
    CheckWriteTime();
  }
  return status;
}

void Caller::Append(uint64_t key) {
  const Ledger::Value tail = ledger_.NewTail(key);
  const Status status = OnPort(
      [&](auto& client) { return client.Append(ledger_.KeyName(key), tail.bytes, {timeout_}); });
  if (status.ok()) world_.tally.Add(Seen::kAppend);
  Record({.kind = Kind::kAppend, .key = key, .value = tail.id}, status);
}

void Caller::UseCounter(uint64_t key) {
  if (world_.dice.Chance(0.4)) return static_cast<void>(Get(key));
  if (world_.dice.Chance(0.3)) return static_cast<void>(Write(Kind::kSet, key, kSmallestValue));
  uint64_t count = 0;
  const Status status = OnPort(
      [&](auto& client) { return client.Increment(ledger_.KeyName(key), 1, &count, {timeout_}); });
  if (status.ok()) world_.tally.Add(Seen::kIncrement);
  Record({.kind = Kind::kIncrement,
          .key = key,
          .value = count,
          .expected = status.ok() ? count - 1 : 0},
         status);
}

void Caller::Change(Kind kind, uint64_t key) {
  const std::string name = ledger_.KeyName(key);
  const Duration ttl = kind == Kind::kTouch ? DrawTtl() : 0ns;
  const auto remove = [&](auto& client) { return client.Delete(name, {timeout_}); };
  const Status status = kind == Kind::kTouch    ? client_.Touch(name, ttl, {timeout_})
                        : kind == Kind::kDelete ? OnPort(remove)
                                                : client_.Flush({timeout_});
  Record({.kind = kind, .key = key, .ttl = ttl}, status);
  // A cluster's flush starts again whenever the map changes under it.
  for (int again = 0; again < 6 && kind == Kind::kFlush && world_.plan.clustered(); ++again)
    Record({.kind = kind}, Status(Code::kUnknownOutcome));
  CheckWriteTime();
}

void Caller::GetBatch() {
  const Keys keys = DrawKeys();
  std::vector<GetResult> results;
  OnBlockingPort([&](auto& client) { client.GetBatch(keys.views(), &results, {timeout_}); });
  for (size_t i = 0; i < results.size(); ++i) RecordGet(keys.numbers[i], results[i]);
}

void Caller::ExistsBatch() {
  const Keys keys = DrawKeys();
  const std::vector<Status> statuses = client_.ExistsBatch(keys.views(), {timeout_});
  for (size_t i = 0; i < statuses.size(); ++i) {
    Record({.kind = Kind::kExists, .key = keys.numbers[i]}, statuses[i]);
  }
}

void Caller::SetBatch() {
  const Keys keys = DrawKeys();
  const WriteOptions options = DrawWriteOptions();
  std::vector<Ledger::Value> values(keys.numbers.size());
  std::vector<KeyValue> items(values.size());
  for (size_t i = 0; i < values.size(); ++i) {
    values[i] = ledger_.NewValue(keys.numbers[i], DrawSize(), options.flags);
    items[i] = {keys.names[i], values[i].bytes};
  }
  uses_memcached_ &= options.ttl == 0ns;
  const std::vector<Status> statuses =
      OnBlockingPort([&](auto& client) { return client.SetBatch(items, options); });
  for (size_t i = 0; i < statuses.size(); ++i) {
    RecordWrite(
        {.kind = Kind::kSet, .key = keys.numbers[i], .value = values[i].id, .ttl = options.ttl},
        statuses[i], values[i].bytes.size());
  }
}

// Low numbers are hot.
uint64_t Caller::DrawKey() {
  return world_.dice.Below(world_.dice.Chance(0.5) ? world_.plan.keys : (world_.plan.keys + 5) / 6);
}

Caller::Keys Caller::DrawKeys() {
  Keys keys;
  for (uint64_t left = world_.dice.Between(2, 5); left > 0; --left) {
    keys.names.push_back(ledger_.KeyName(keys.numbers.emplace_back(DrawKey())));
  }
  return keys;
}

size_t Caller::DrawSize() {
  const uint64_t largest = world_.plan.largest_value;
  return world_.dice.Between(kSmallestValue,
                             world_.dice.Chance(0.6) ? largest : std::min<uint64_t>(largest, 100));
}

Duration Caller::DrawTtl() {
  if (!world_.dice.Chance(world_.plan.ttl_chance)) return 0ns;
  return Scale(world_.plan.pace, world_.dice.Magnitude(1, 100));
}

WriteOptions Caller::DrawWriteOptions() {
  after_ = world_.dice.Chance(world_.plan.chain_chance) ? ledger_.KeyName(DrawKey()) : "";
  // With neither flags nor a TTL, a small record has a short header.
  return {.ttl = DrawTtl(),
          .flags = world_.dice.Chance(0.5) ? 0 : static_cast<uint32_t>(world_.dice.Next()),
          .timeout = timeout_,
          .after = after_,
          .chain = !after_.empty()};
}

void Caller::RecordGet(uint64_t key, const GetResult& result) {
  uint64_t value = 0;
  if (result.status.ok()) {
    value = ledger_.Identify(key, result.value, result.info);
    last_read_[key] = {value, result.info.version};
  }
  Record({.kind = Kind::kGet, .key = key, .value = value}, result.status);
}

void Caller::RecordWrite(history::Event event, const Status& status, size_t size) {
  Record(event, status);
  // A compare-and-set or a replace keeps the old value while it makes room for the new.
  const bool keeps_old = event.kind == Kind::kCompareAndSet || event.kind == Kind::kReplace;
  const size_t kept = keeps_old ? world_.plan.largest_value + ledger_.AppendedBytes() : 0;
  if (world_.plan.durable ||
      size + kept <= server::Layout::For(world_.plan.memory_bytes, 1).assured_value_bytes) {
    if (status.code() == Code::kNoRoom) world_.Fail(kNotLive, "no room for ", size, " bytes");
  } else if (event.kind == Kind::kSet && status.code() == Code::kUnknownOutcome) {
    Record({.kind = Kind::kDelete, .key = event.key}, status);  // It may have been refused.
  }
}

void Caller::Record(history::Event event, const Status& status) {
  event.actor = world_.scheduler.current();
  event.code = status.code();
  if (world_.plan.listed && event.code == Code::kInvalidArgument) {
    world_.tally.Add(Seen::kWrongList);
    event.code = Code::kUnavailable;  // It must have changed nothing.
  }
  event.start = start_;
  event.end = world_.now();
  ledger_.Record(event);
  world_.tally.Add(Seen::kCall);
  if (event.code == Code::kUnknownOutcome) world_.tally.Add(Seen::kUnknownOutcome);
  if (event.code == proto::kMoved || event.code == Code::kProtocolError ||
      event.code == Code::kInvalidArgument) {
    world_.Fail("a correct call failed: ", status.ToString());
  }
}

// However dead, paused or cut off the other clients are.
void Caller::CheckWriteTime() {
  if (world_.plan.wild_clocks || world_.plan.servers > 1 || uses_memcached_ || line_ == nullptr ||
      !line_->HealthySince(start_))
    return;
  const Duration time = world_.now() - start_;
  world_.tally.Add(Seen::kTimedWrite);
  // It waits only for what is left of the term, which is seldom all of it.
  if (time > world_.plan.read_term() / 2) world_.tally.Add(Seen::kWriteThatOutwaitedLease);
  if (time <= LongestWriteTime()) return;
  world_.Fail(kNotLive, "a write by thread ", world_.scheduler.current(), " took ",
              FormatDuration(time), " where a read lease lasts ",
              FormatDuration(world_.plan.read_term()));
}

// A term by a slow clock, the server's retry, and the trips of the write and of what is before it.
Duration Caller::LongestWriteTime() const {
  const Plan& plan = world_.plan;
  // It may wait for a load, for the group before its own, and for a flush.
  const bool has_disk = plan.durable || plan.disk_cache_bytes > 0;
  const Duration disk = has_disk ? 45 * plan.pace + 40 * plan.disk_latency : 0ns;
  return Scale(plan.read_term(), 1 / 0.9) + 2 * plan.pace + 6 * plan.latency + disk;
}

}  // namespace leasekv::sim
