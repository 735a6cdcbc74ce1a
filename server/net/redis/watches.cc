#include "server/net/redis/watches.h"

#include "server/net/redis/script.h"

namespace leasekv::server::redis {
namespace {

constexpr uint64_t kBytesPerWatch = 320;      // Here and in the engine, beside its key.
constexpr size_t kGuardsWithoutBudget = 16;   // So that no client can take WATCH from the others.
constexpr Duration kExpiryLookAhead = 300ms;  // A little more than the time between two ticks.

}  // namespace

Watches::~Watches() {
  for (const auto& [hash, entry] : entries_) service_.engine.Unwatch(mailbox_, hash);
}

// Null if another key has its hash.
Watches::Entry* Watches::Add(std::string_view stored_key) {
  const uint64_t hash = service_.engine.geometry().HashKey(stored_key);
  const auto [held, is_new] = entries_.try_emplace(hash);
  Entry& entry = held->second;
  if (is_new) entry.key = stored_key;
  if (!entry.tracked) service_.engine.Watch(mailbox_, hash);  // A notice may have ended it.
  return entry.key == stored_key ? &entry : nullptr;
}

void Watches::OnNotices(std::string_view record_ids) {
  while (const std::optional<proto::RecordId> record = Take<proto::RecordId>(record_ids)) {
    const auto notice = static_cast<Notice>(record->version);
    if (notice == Notice::kFlushed) {
      const bool must_tell =
          was_flushed_ || !invalid_.empty() || std::ranges::any_of(entries_, [](const auto& entry) {
            return entry.second.tracked != nullptr;
          });
      DropTracked();
      has_tracked_ = was_flushed_ = must_tell;
    } else if (const auto entry = entries_.find(record->key_hash); entry != entries_.end()) {
      is_guard_broken_ |= entry->second.guarded && notice == Notice::kChanged;
      Untrack(entry, /*tells_client=*/true);
    }
  }
}

// A member would not hear of the writes to a key that is, or comes to be, another's.
void Watches::Track(std::string_view stored_key) {
  has_tracked_ = true;
  ByteBudget& budget = service_.tracked_keys;
  if (budget.used_up()) InvalidateSome(1);
  const bool may_track = service_.engine.ownership() == nullptr && !budget.used_up();
  Entry* const entry = may_track ? Add(stored_key) : nullptr;
  if (entry == nullptr) return Invalidate(stored_key);
  if (!entry->tracked) entry->tracked = budget.Take(kBytesPerWatch + stored_key.size());
}

void Watches::InvalidateSome(size_t count) {
  for (auto next = entries_.begin(); next != entries_.end() && count > 0; --count)
    Untrack(next++, /*tells_client=*/true);
}

void Watches::NoteTtl(std::string_view stored_key, Duration ttl) {
  const auto entry = entries_.find(service_.engine.geometry().HashKey(stored_key));
  if (ttl == 0ns || entry == entries_.end() || !entry->second.tracked) return;
  if (ttl <= kExpiryLookAhead) return Untrack(entry, /*tells_client=*/true);
  SetExpiry(entry, service_.engine.Now() + ttl);
}

void Watches::Invalidate(std::string_view stored_key) { invalid_.emplace_back(NameOf(stored_key)); }

void Watches::Untrack(Entries::iterator entry, bool tells_client) {
  if (std::exchange(entry->second.tracked, nullptr) && tells_client) Invalidate(entry->second.key);
  SetExpiry(entry, proto::kNever);
  DropIfUnused(entry);
}

void Watches::SetExpiry(Entries::iterator entry, ServerTime expiry) {
  expiries_.erase({std::exchange(entry->second.expiry, expiry), entry->first});
  if (expiry != proto::kNever) expiries_.emplace(expiry, entry->first);
}

void Watches::DropIfUnused(Entries::iterator entry) {
  if (entry->second.tracked || entry->second.guarded) return;
  service_.engine.Unwatch(mailbox_, entry->first);
  entries_.erase(entry);
}

void Watches::DropTracked() {
  for (auto next = entries_.begin(); next != entries_.end();)
    Untrack(next++, /*tells_client=*/false);
  invalid_.clear();
  has_tracked_ = was_flushed_ = false;
}

void Watches::Tick() {
  if (!has_tracked_) return;
  // Or idle clients could keep all of it. One that is not reading its pushes would only move it.
  if (service_.tracked_keys.used_up() && !has_pushes()) InvalidateSome(entries_.size() / 16);
  const ServerTime soon = service_.engine.Now() + kExpiryLookAhead;
  while (!expiries_.empty() && expiries_.begin()->first <= soon)
    Untrack(entries_.find(expiries_.begin()->second), /*tells_client=*/true);
  if (has_pushes()) mailbox_->Wake();
}

void Watches::WritePushes(Writer& out) {
  const auto begin_push = [&out] {
    out.Push(2);
    out.Bulk("invalidate");
  };
  if (std::exchange(was_flushed_, false)) {
    begin_push();
    out.Null();
  }
  for (const std::string& name : std::exchange(invalid_, {})) {
    begin_push();
    out.Array(1);
    out.Bulk(name);
  }
}

bool Watches::Guard(std::string_view stored_key) {
  if (guarded_.size() >= kGuardsWithoutBudget && service_.guarded_keys.used_up()) return false;
  Entry* const entry = Add(stored_key);
  if (entry == nullptr) return false;
  if (entry->guarded) return true;
  // The session keeps the key too, with its stamp.
  entry->guarded = service_.guarded_keys.Take(2 * (kBytesPerWatch + stored_key.size()));
  guarded_.push_back(service_.engine.geometry().HashKey(stored_key));
  return true;
}

void Watches::StopGuarding() {
  for (const uint64_t hash : std::exchange(guarded_, {})) {
    const auto entry = entries_.find(hash);
    entry->second.guarded.reset();
    DropIfUnused(entry);
  }
  is_guard_broken_ = false;
}

}  // namespace leasekv::server::redis
