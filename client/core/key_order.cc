#include "client/core/key_order.h"

#include <algorithm>

namespace leasekv::client {
namespace {

// If a key's writes have to wait, they must fit well within what a server sets aside for a
// connection, or they would hold up its other keys.
constexpr size_t kMaxPipelinedWrites = 96;
constexpr size_t kMaxPipelinedBytes = 16 * kKiB;

std::string_view KeyOf(const KeyTurn& turn) {
  return turn.own_key.empty() ? turn.call->command.key : turn.own_key;
}
size_t HashOf(const KeyTurn& turn) { return std::hash<std::string_view>()(KeyOf(turn)); }
bool IsUnderWay(const KeyTurn& turn) { return turn.call->peer != nullptr; }

}  // namespace

// A call joins all of its queues at once, so no two can wait for each other.
void KeyOrder::Enter(Call& call) {
  ++last_serial_;
  call.turn = std::make_unique<KeyTurn>();
  Join(call, *call.turn);
  if (call.all_keys == nullptr) return;
  std::list<KeyTurn>& others = call.turn->others;
  for (const std::string_view key : *call.all_keys) {
    others.emplace_back().own_key = key;
    if (!Join(call, others.back())) others.pop_back();
  }
}

bool KeyOrder::Join(Call& call, KeyTurn& turn) {
  turn.call = &call;
  turn.serial = last_serial_;
  turn.queue = &queues_[HashOf(turn)];
  if (!turn.queue->empty() && turn.queue->back()->call == &call) return false;
  turn.queue->PushBack(turn);
  return true;
}

bool KeyOrder::MayGo(const Call& call) const {
  return IsDue(*call.turn) && std::ranges::all_of(call.turn->others, [this](const KeyTurn& turn) {
           return IsDue(turn);
         });
}

bool KeyOrder::IsDue(const KeyTurn& own) const {
  const Call& call = *own.call;
  for (const Prefix& prefix : prefixes_) {
    if (prefix.serial < own.serial && KeyOf(own).starts_with(prefix.text)) return false;
  }
  const KeyTurn* ahead = own.queue->Before(own);
  if (ahead == nullptr) return true;
  if (!call.command.writes()) return IsUnderWay(*ahead) && !ahead->call->command.writes();
  size_t bytes = 0;
  for (size_t writes = 1; ahead != nullptr; ahead = own.queue->Before(*ahead)) {
    bytes += ahead->call->command.key.size() + ahead->call->command.value.size();
    if (!IsUnderWay(*ahead) || !MayPipeline(*ahead->call) || ++writes > kMaxPipelinedWrites ||
        bytes > kMaxPipelinedBytes)
      return false;
  }
  return MayPipeline(call);
}

void KeyOrder::OnUnderWay(const Call& call) { Wake(call.turn->queue->After(*call.turn)); }

void KeyOrder::Leave(Call& call) {
  Leave(*call.turn);
  for (KeyTurn& other : call.turn->others) Leave(other);
  call.turn.reset();
}

void KeyOrder::Leave(KeyTurn& turn) {
  IntrusiveList<KeyTurn>& queue = *turn.queue;
  const KeyTurn* next = queue.After(turn);
  turn.Unlink();
  while (next != nullptr && IsUnderWay(*next) && next->call->command.writes())
    next = queue.After(*next);
  Wake(next);
  if (queue.empty()) queues_.erase(HashOf(turn));
}

void KeyOrder::Wake(const KeyTurn* turn) {
  if (turn != nullptr && !IsUnderWay(*turn)) ready_.PushBack(*turn->call);
}

void KeyOrder::Enter(const Job& job, std::string_view prefix) {
  if (std::ranges::count(prefixes_, &job, &Prefix::job) == 0)
    prefixes_.push_back({&job, prefix, ++last_serial_});
}

bool KeyOrder::HasCallsBefore(const Job& job) const {
  const auto own = std::ranges::find(prefixes_, &job, &Prefix::job);
  return own != prefixes_.end() && std::ranges::any_of(queues_, [&](const auto& entry) {
           const KeyTurn& first = *entry.second.front();
           return first.serial < own->serial && KeyOf(first).starts_with(own->text);
         });
}

void KeyOrder::Leave(const Job& job) {
  if (std::erase_if(prefixes_, [&](const Prefix& prefix) { return prefix.job == &job; }) == 0)
    return;
  for (const auto& [hash, queue] : queues_) {
    // Calls from before the job may still be under way.
    const KeyTurn* next = queue.front();
    while (next != nullptr && IsUnderWay(*next)) next = queue.After(*next);
    Wake(next);
  }
}

}  // namespace leasekv::client
