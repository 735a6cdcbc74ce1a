#include "server/lease/holder_table.h"

#include <algorithm>

namespace leasekv::server {

using proto::ServerTime;

uint32_t HolderTable::SharersWith(const Holder& holder, uint64_t key_hash, ServerTime now) {
  if (IsClaimed(key_hash)) return 0;
  SweepBuckets(2, now);
  DropEnded(key_hash, now);
  const auto holders = static_cast<uint32_t>(leases_.count(key_hash));
  if (Find(holder, key_hash) != leases_.end()) return holders;
  return leases_.size() < capacity_ ? holders + 1 : 0;
}

void HolderTable::Grant(const Holder& holder, const proto::RecordId& record, ServerTime until) {
  const auto held = Find(holder, record.key_hash);
  if (held == leases_.end()) {
    leases_.emplace(record.key_hash, Lease{holder, record.version, until});
  } else {
    held->second = {holder, record.version, std::max(until, held->second.until)};
  }
}

void HolderTable::GiveBack(const Holder& holder, const proto::RecordId& record) {
  const auto held = Find(holder, record.key_hash);
  if (held == leases_.end() || held->second.version != record.version) return;
  leases_.erase(held);
  if (leases_.contains(record.key_hash)) return;
  const auto [first, last] = claims_.equal_range(record.key_hash);
  for (auto waiting = first; waiting != last; ++waiting) {
    const std::shared_ptr<Claim> claim = waiting->second.lock();
    if (claim && claim->writer) claim->writer->Wake();
  }
}

bool HolderTable::Recall(uint64_t key_hash, const Holder& writer, std::shared_ptr<Claim>& claim,
                         ServerTime now) {
  if (leases_.empty()) return true;
  DropEnded(key_hash, now);
  const auto [first, last] = leases_.equal_range(key_hash);
  if (first == last) return true;
  for (auto held = first; held != last; ++held) SendRecall(key_hash, held->second);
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
    for (auto& [key_hash, lease] : leases_) {
      if (!lease.IsOver(now)) SendRecall(key_hash, lease);
    }
  }
  while (!leases_.empty() && leases_.begin()->second.IsOver(now)) leases_.erase(leases_.begin());
  return leases_.empty();
}

void HolderTable::Sweep(ServerTime now) {
  SweepBuckets(std::min<size_t>(leases_.bucket_count(), 16'384), now);
  std::erase_if(claims_, [](const auto& claim) { return claim.second.expired(); });
}

std::vector<HolderTable::Held> HolderTable::LeasesOn(uint64_t key_hash, ServerTime now) {
  DropEnded(key_hash, now);
  std::vector<Held> all;
  const auto [first, last] = leases_.equal_range(key_hash);
  for (auto held = first; held != last; ++held)
    all.push_back({held->second.until, held->second.recalled});
  return all;
}

HolderTable::Leases::iterator HolderTable::Find(const Holder& holder, uint64_t key_hash) {
  const auto [first, last] = leases_.equal_range(key_hash);
  const auto held =
      std::find_if(first, last, [&](const auto& lease) { return lease.second.holder == holder; });
  return held == last ? leases_.end() : held;
}

void HolderTable::DropEnded(uint64_t key_hash, ServerTime now) {
  auto [held, last] = leases_.equal_range(key_hash);
  while (held != last) held = held->second.IsOver(now) ? leases_.erase(held) : std::next(held);
}

void HolderTable::SweepBuckets(size_t count, ServerTime now) {
  for (; count > 0 && !leases_.empty(); --count) {
    const size_t bucket = next_bucket_to_sweep_++ % leases_.bucket_count();
    for (auto held = leases_.begin(bucket); held != leases_.end(bucket);) {
      if (!held->second.IsOver(now)) {
        ++held;
        continue;
      }
      DropEnded(held->first, now);
      held = leases_.begin(bucket);
    }
  }
}

void HolderTable::SendRecall(uint64_t key_hash, Lease& lease) {
  if (std::exchange(lease.recalled, true)) return;
  lease.holder->Post({key_hash, lease.version});
  ++recalls_;
}

bool HolderTable::IsClaimed(uint64_t key_hash) const {
  const auto [first, last] = claims_.equal_range(key_hash);
  return std::any_of(first, last, [](const auto& claim) { return !claim.second.expired(); }) ||
         std::any_of(flush_claims_.begin(), flush_claims_.end(),
                     [](const auto& claim) { return !claim.expired(); });
}

}  // namespace leasekv::server
