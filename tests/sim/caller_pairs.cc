// The calls on pairs of keys that are only ever written together. See tests/history/pair.h.

#include "tests/sim/caller.h"

namespace leasekv::sim {
namespace {

// An MGET that has waited two seconds for memory goes on key by key.
constexpr Duration kSurelyAtomicGetMany = 1s;

}  // namespace

void Caller::UsePair(uint64_t first) {
  Dice& dice = world_.dice;
  if (dice.Chance(0.2)) return WritePair(first);
  if (dice.Chance(0.1)) return ReadPairAtOnce(first);
  const uint64_t side = dice.Below(2);
  const bool has_hit = Get(first + side).ok();
  world_.scheduler.SleepFor(1ns);
  start_ = world_.now();
  if (Get(first + 1 - side).ok() && has_hit) world_.tally.Add(Seen::kPairRead);
}

void Caller::WritePair(uint64_t first) {
  Dice& dice = world_.dice;
  if (dice.Chance(0.5)) {
    Order both = SetManyOrder({first, first + 1});
    return Pipeline({&both, 1});
  }
  const bool deletes = dice.Chance(0.3);
  std::vector<Order> orders;
  for (const uint64_t key : {first, first + 1})
    orders.push_back(deletes ? KeyOrder("DEL", Kind::kDelete, key) : SetOrder(Kind::kSet, key));
  Transact(orders);
}

void Caller::ReadPairAtOnce(uint64_t first) {
  Order both = GetManyOrder({first, first + 1});
  const bool is_transaction = world_.plan.wild_clocks || world_.dice.Chance(0.5);
  is_transaction ? Transact({&both, 1}) : Pipeline({&both, 1});
  const uint64_t one = both.events[0].value;
  const uint64_t other = both.events[1].value;
  if (one == 0 || other == 0 || (!is_transaction && world_.now() - start_ > kSurelyAtomicGetMany))
    return;
  world_.tally.Add(Seen::kPairReadAtOnce);
  if (other != one + 1)
    world_.Fail(kInconsistent, "not atomic: one MGET gave values ", one, " and ", other);
}

}  // namespace leasekv::sim
