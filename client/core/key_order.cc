#include "client/core/key_order.h"

#include <algorithm>

namespace leasekv::client {
namespace {

// If a key's writes have to wait, they must fit well within what a server sets aside for a
// connection, or they would hold up its other keys.
constexpr size_t kMaxPipelinedWrites = 96;
constexpr size_t kMaxPipelinedBytes = 16 * kKiB;

size_t HashOf(const Call& call) { return std::hash<std::string_view>()(call.command.key); }
bool IsUnderWay(const KeyTurn& turn) { return turn.call->peer != nullptr; }

}  // namespace

void KeyOrder::Enter(Call& call) {
  call.turn = std::make_unique<KeyTurn>(call, queues_[HashOf(call)], ++last_serial_);
  call.turn->queue->PushBack(*call.turn);
}

bool KeyOrder::MayGo(const Call& call) const {
  const KeyTurn& own = *call.turn;
  for (const Prefix& prefix : prefixes_) {
    if (prefix.serial < own.serial && call.command.key.starts_with(prefix.text)) return false;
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
  IntrusiveList<KeyTurn>& queue = *call.turn->queue;
  const KeyTurn* next = queue.After(*call.turn);
  call.turn.reset();
  while (next != nullptr && IsUnderWay(*next) && next->call->command.writes())
    next = queue.After(*next);
  Wake(next);
  if (queue.empty()) queues_.erase(HashOf(call));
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
           return first.serial < own->serial && first.call->command.key.starts_with(own->text);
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
