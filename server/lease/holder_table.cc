#include "server/lease/holder_table.h"

#include <algorithm>
#include <set>
#include <utility>

namespace leasekv::server {

using proto::ServerTime;

uint32_t HolderTable::SharersWith(const Holder& holder, uint64_t key_hash, ServerTime now) {
  if (IsClaimed(key_hash)) return 0;
  SweepBuckets(2, &HolderTable::Visit, now);
  uint32_t holders = 0;
  if (const auto key = keys_.find(key_hash); key != keys_.end() && Visit(key, now)) {
    holders = static_cast<uint32_t>(key->second.leases.size());
    if (key->second.Find(holder) != nullptr) return holders;
  }
  return size_ < capacity_ ? holders + 1 : 0;
}

void HolderTable::Grant(const Holder& holder, const proto::RecordId& record, ServerTime until) {
  Key& key = keys_[record.key_hash];
  key.all_recalled = false;
  if (Lease* held = key.Find(holder)) {
    *held = {holder, record.version, std::max(until, held->until)};
  } else {
    key.leases.insert(key.PlaceOf(holder), {holder, record.version, until});
    ++size_;
  }
}

void HolderTable::GiveBack(const Holder& holder, const proto::RecordId& record) {
  const auto key = keys_.find(record.key_hash);
  const Lease* held = key == keys_.end() ? nullptr : key->second.Find(holder);
  if (held == nullptr || held->version != record.version) return;
  const auto place = key->second.PlaceOf(holder);
  if (DropFrom(key, std::move(place + 1, key->second.leases.end(), place))) return;
  const auto [first, last] = claims_.equal_range(record.key_hash);
  for (auto waiting = first; waiting != last; ++waiting) {
    const std::shared_ptr<Claim> claim = waiting->second.lock();
    if (claim && claim->writer) claim->writer->Wake();
  }
}

bool HolderTable::Recall(uint64_t key_hash, const Holder& writer, std::shared_ptr<Claim>& claim,
                         ServerTime now) {
  if (keys_.empty()) return true;
  const auto key = keys_.find(key_hash);
  if (key == keys_.end() || !HasLiveLease(key, now)) return true;
  SendRecalls(key_hash, key->second, now);
  StopGranting(key_hash, writer, claim);
  return false;
}

void HolderTable::StopGranting(uint64_t key_hash, const Holder& writer,
                               std::shared_ptr<Claim>& claim) {
  if (claim) return;
  auto [old, end] = claims_.equal_range(key_hash);
  while (old != end) old = old->second.expired() ? claims_.erase(old) : std::next(old);
  claim = std::make_shared<Claim>(Claim{writer});
  claims_.emplace(key_hash, claim);
}

bool HolderTable::RecallAll(const std::shared_ptr<Claim>& claim, ServerTime now) {
  const bool known = std::any_of(flush_claims_.begin(), flush_claims_.end(),
                                 [&](const auto& other) { return other.lock() == claim; });
  if (!known) {
    std::erase_if(flush_claims_, [](const auto& other) { return other.expired(); });
    flush_claims_.push_back(claim);
    for (auto& [key_hash, key] : keys_) SendRecalls(key_hash, key, now);
  }
  while (!keys_.empty()) {
    if (HasLiveLease(keys_.begin(), now)) return false;
  }
  return true;
}

void HolderTable::Unwatch(const Holder& watcher, uint64_t key_hash) {
  const auto key = watchers_.find(key_hash);
  if (key == watchers_.end()) return;
  key->second.erase(watcher);
  if (key->second.empty()) watchers_.erase(key);
}

void HolderTable::NotifyWatchers(uint64_t key_hash, Notice notice) {
  const auto key = watchers_.find(key_hash);
  if (key == watchers_.end()) return;
  for (auto& [watcher, is_in_doubt] : key->second) {
    if (!std::exchange(is_in_doubt, true) || notice == Notice::kChanged)
      watcher->Post({key_hash, static_cast<uint64_t>(notice)});
  }
  if (notice == Notice::kChanged) watchers_.erase(key);
}

void HolderTable::NotifyOfFlush() {
  std::set<Holder> all;
  for (const auto& [key_hash, watchers] : watchers_) {
    for (const auto& [watcher, is_in_doubt] : watchers) all.insert(watcher);
  }
  for (const Holder& watcher : all) watcher->Post({0, static_cast<uint64_t>(Notice::kFlushed)});
}

void HolderTable::Sweep(ServerTime now) {
  SweepBuckets(std::min<size_t>(keys_.bucket_count(), 16'384), &HolderTable::DropEnded, now);
  std::erase_if(claims_, [](const auto& claim) { return claim.second.expired(); });
}

std::vector<HolderTable::Held> HolderTable::LeasesOn(uint64_t key_hash, ServerTime now) {
  std::vector<Held> all;
  if (const auto key = keys_.find(key_hash); key != keys_.end() && DropEnded(key, now)) {
    for (const Lease& lease : key->second.leases) all.push_back({lease.until, lease.recalled});
  }
  return all;
}

std::vector<HolderTable::Lease>::iterator HolderTable::Key::PlaceOf(const Holder& holder) {
  return std::partition_point(leases.begin(), leases.end(), [&](const Lease& lease) {
    return lease.holder->serial() < holder->serial();
  });
}

HolderTable::Lease* HolderTable::Key::Find(const Holder& holder) {
  const auto place = PlaceOf(holder);
  return place != leases.end() && place->holder == holder ? &*place : nullptr;
}

// Calls DropEnded, but rarely enough that a visit examines only a few leases on average.
bool HolderTable::Visit(Keys::iterator key, ServerTime now) {
  constexpr size_t kLeasesPerVisit = 8;
  return ++key->second.visits * kLeasesPerVisit < key->second.leases.size() || DropEnded(key, now);
}

bool HolderTable::DropEnded(Keys::iterator key, ServerTime now) {
  key->second.visits = 0;
  std::vector<Lease>& leases = key->second.leases;
  return DropFrom(key, std::remove_if(leases.begin(), leases.end(),
                                      [now](const Lease& lease) { return lease.IsOver(now); }));
}

bool HolderTable::HasLiveLease(Keys::iterator key, ServerTime now) {
  std::vector<Lease>& leases = key->second.leases;
  const auto last_live = std::find_if(leases.rbegin(), leases.rend(),
                                      [now](const Lease& lease) { return !lease.IsOver(now); });
  return DropFrom(key, last_live.base());
}

bool HolderTable::DropFrom(Keys::iterator key, std::vector<Lease>::iterator first) {
  std::vector<Lease>& leases = key->second.leases;
  size_ -= leases.end() - first;
  leases.erase(first, leases.end());
  if (leases.empty()) {
    keys_.erase(key);
    return false;
  }
  if (3 * leases.size() < leases.capacity()) leases.shrink_to_fit();
  return true;
}

void HolderTable::SweepBuckets(size_t count, decltype(&HolderTable::Visit) sweep, ServerTime now) {
  for (; count > 0 && !keys_.empty(); --count) {
    const size_t bucket = next_bucket_to_sweep_++ % keys_.bucket_count();
    for (auto next = keys_.begin(bucket); next != keys_.end(bucket);) {
      (this->*sweep)(keys_.find(next++->first), now);
    }
  }
}

void HolderTable::SendRecalls(uint64_t key_hash, Key& key, ServerTime now) {
  if (std::exchange(key.all_recalled, true)) return;
  // Back to front, since answers tend to come in this order and the last lease is cheapest to
  // erase.
  for (size_t left = key.leases.size(); left > 0; --left) {
    Lease& lease = key.leases[left - 1];
    if (lease.IsOver(now) || std::exchange(lease.recalled, true)) continue;
    lease.holder->Post({key_hash, lease.version});
    ++recalls_;
  }
}

bool HolderTable::IsClaimed(uint64_t key_hash) const {
  const auto [first, last] = claims_.equal_range(key_hash);
  return std::any_of(first, last, [](const auto& claim) { return !claim.second.expired(); }) ||
         std::any_of(flush_claims_.begin(), flush_claims_.end(),
                     [](const auto& claim) { return !claim.expired(); });
}

}  // namespace leasekv::server
