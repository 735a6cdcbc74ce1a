// The calls on the Redis port. Each command is one event for each of its keys.

#include "tests/sim/caller.h"

namespace leasekv::sim {
namespace {

Duration CeilToMilliseconds(Duration ttl) {
  return std::chrono::ceil<std::chrono::milliseconds>(ttl);
}

// What a native client would have been told.
Status NativeStatus(history::Event::Kind kind, const RedisReply& reply) {
  using enum history::Event::Kind;
  if (kind == kAdd && reply.status.IsNotFound()) return Status(Code::kAlreadyExists);
  const bool counts_keys = kind == kExists || kind == kDelete || kind == kTouch;
  return counts_keys && reply.text == "0" ? Status(Code::kNotFound) : reply.status;
}

}  // namespace

void Caller::CallRedis() {
  Dice& dice = world_.dice;
  if (dice.Chance(0.1)) return WatchAndSet(DrawKey());
  if (dice.Chance(0.05)) return CountOnRedis(world_.plan.keys + dice.Below(Plan::kCounters));
  const bool is_transaction = dice.Chance(0.3);
  // In a cluster, only a transaction on one key is sure to stay within a shard.
  const bool has_one_key = dice.Chance(0.3);
  const uint64_t key = DrawKey();
  std::vector<Order> orders;
  for (uint64_t left = dice.OneOf({1, 2, 4}); left > 0; --left)
    orders.push_back(DrawOrder(has_one_key ? key : DrawKey()));
  is_transaction ? Transact(orders) : Pipeline(orders);
}

Caller::Order Caller::DrawOrder(uint64_t key) {
  const std::string name = ledger_.KeyName(key);
  const Duration ttl = CeilToMilliseconds(DrawTtl());
  switch (world_.dice.Below(16)) {
    case 0:
    case 1:
      return SetOrder(Kind::kSet, key, ttl);
    case 2:
      return SetOrder(Kind::kAdd, key, ttl);
    case 3:
      return SetOrder(Kind::kReplace, key, ttl);
    case 4:
      return KeyOrder("DEL", Kind::kDelete, key);
    case 5: {
      Ledger::Value tail = ledger_.NewTail(key, /*may_create=*/true);
      return {{"APPEND", name, std::move(tail.bytes)},
              {{.kind = Kind::kAppend, .key = key, .value = tail.id}}};
    }
    case 6:
      if (ttl == 0ns) return KeyOrder("EXISTS", Kind::kExists, key);
      return {{"PEXPIRE", name, StrCat(ttl / 1ms)},
              {{.kind = Kind::kTouch, .key = key, .ttl = ttl}}};
    case 7:
      return SetManyOrder(DrawKeys().numbers);
    case 8:
    case 9:
      return GetManyOrder(DrawKeys().numbers);
    default:
      return KeyOrder("GET", Kind::kGet, key);
  }
}

Caller::Order Caller::KeyOrder(const char* command, Kind kind, uint64_t key) const {
  return {{command, ledger_.KeyName(key)}, {{.kind = kind, .key = key}}};
}

Caller::Order Caller::SetOrder(Kind kind, uint64_t key, Duration ttl) {
  // A transaction is refused if its records take over a tenth of the memory.
  const size_t size = std::max(kSmallestValue, DrawSize() / world_.dice.OneOf({1, 8, 8}));
  Ledger::Value value = ledger_.NewValue(key, size, /*flags=*/0);
  Order order{{"SET", ledger_.KeyName(key), std::move(value.bytes)},
              {{.kind = kind, .key = key, .value = value.id, .ttl = ttl}}};
  if (kind == Kind::kAdd) order.command.emplace_back("NX");
  if (kind == Kind::kReplace) order.command.emplace_back("XX");
  if (ttl != 0ns) order.command.insert(order.command.end(), {"PX", StrCat(ttl / 1ms)});
  return order;
}

Caller::Order Caller::SetManyOrder(const std::vector<uint64_t>& keys) {
  Order order{{"MSET"}};
  for (const uint64_t key : keys) {
    const Order one = SetOrder(Kind::kSet, key);
    order.command.insert(order.command.end(), one.command.begin() + 1, one.command.end());
    order.events.push_back(one.events.front());
  }
  return order;
}

Caller::Order Caller::GetManyOrder(const std::vector<uint64_t>& keys) const {
  Order order{{"MGET"}};
  for (const uint64_t key : keys) {
    order.command.push_back(ledger_.KeyName(key));
    order.events.push_back({.kind = Kind::kGet, .key = key});
  }
  return order;
}

// INCRBY would start an absent key at zero, and such a count would not tell which set began it.
void Caller::CountOnRedis(uint64_t key) {
  Order count = KeyOrder("INCRBY", Kind::kIncrement, key);
  count.command.emplace_back("1");
  std::array orders = {SetOrder(Kind::kAdd, key), std::move(count)};
  Transact(orders);
}

// Redis's compare-and-set.
void Caller::WatchAndSet(uint64_t key) {
  Order get = KeyOrder("GET", Kind::kGet, key);
  const std::array commands = {RedisCommand{"WATCH", ledger_.KeyName(key)}, get.command};
  const std::vector<RedisReply> replies = redis_->Ask(commands, timeout_);
  RecordOrder(get, replies[1], /*is_atomic=*/false);
  const Status& read = replies[1].status;
  if (!replies[0].status.ok() || !(read.ok() || read.IsNotFound())) return redis_->Close();

  world_.scheduler.SleepFor(world_.dice.UpTo(world_.plan.pace));
  start_ = world_.now();
  Order set = SetOrder(Kind::kSet, key);
  set.events[0].kind = read.ok() ? Kind::kCompareAndSet : Kind::kAdd;
  set.events[0].expected = get.events[0].value;
  RedisReply reply = redis_->Transact({set.command}, timeout_).front();
  if (reply.status.ok()) world_.tally.Add(Seen::kWatchedWrite);
  // A change of the TTL breaks a watch too, so this tells nothing of the value.
  if (reply.status.code() == Code::kVersionMismatch) {
    world_.tally.Add(Seen::kBrokenWatch);
    reply.status = Status(Code::kUnavailable);
  }
  RecordOrder(set, reply, /*is_atomic=*/true);
}

std::vector<RedisCommand> Caller::CommandsOf(std::span<const Order> orders) {
  std::vector<RedisCommand> commands;
  for (const Order& order : orders) commands.push_back(order.command);
  return commands;
}

void Caller::Pipeline(std::span<Order> orders) {
  const std::vector<RedisReply> replies = redis_->Ask(CommandsOf(orders), timeout_);
  for (size_t i = 0; i < orders.size(); ++i)
    RecordOrder(orders[i], replies[i], /*is_atomic=*/orders[i].command[0] == "MSET");
}

void Caller::Transact(std::span<Order> orders) {
  const std::vector<RedisReply> replies = redis_->Transact(CommandsOf(orders), timeout_);
  if (replies[0].status.code() == Code::kVersionMismatch)
    world_.Fail("EXEC gave null, though no key was watched");
  for (size_t i = 0; i < orders.size(); ++i) RecordOrder(orders[i], replies[i], /*is_atomic=*/true);
}

void Caller::RecordOrder(Order& order, const RedisReply& whole, bool is_atomic) {
  const bool has_items = order.command[0] == "MGET" && whole.status.ok();
  for (size_t i = 0; i < order.events.size(); ++i) {
    history::Event& event = order.events[i];
    const RedisReply& reply = has_items ? whole.items.at(i) : whole;
    const Status status = NativeStatus(event.kind, reply);
    if (status.ok() && event.kind == Kind::kGet)
      event.value = ledger_.Identify(event.key, reply.text);
    if (status.ok() && event.kind == Kind::kIncrement) {
      event.value = std::stoull(reply.text);
      event.expected = event.value - 1;
    }
    if (event.kind == Kind::kAppend) {
      RecordAppend(event, status, reply.text == StrCat(order.command[2].size()));
    } else if (!is_atomic && order.command[0] == "SET") {
      RecordWrite(event, status, order.command[2].size());
    } else {
      RecordRefusable(event, status);
    }
  }
}

// To an absent key, it is an add.
void Caller::RecordAppend(history::Event event, const Status& status, bool has_created) {
  if (!has_created) RecordRefusable(event, status);
  event.kind = Kind::kAdd;
  if (has_created || status.code() == Code::kUnknownOutcome) Record(event, status);
}

// Unlike a plain set, a transaction that is refused must have changed nothing.
void Caller::RecordRefusable(const history::Event& event, const Status& status) {
  const bool is_too_wide = status.code() == proto::kCrossShard;
  if (is_too_wide) world_.tally.Add(Seen::kCrossShardRefusal);
  if (is_too_wide && (!world_.plan.clustered() || ledger_.IsPaired(event.key)))
    world_.Fail("a transaction within one shard was refused: ", status.ToString());
  Record(event,
         is_too_wide || status.code() == Code::kNoRoom ? Status(Code::kUnavailable) : status);
}

}  // namespace leasekv::sim
