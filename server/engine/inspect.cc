// What an Engine tells operators.

#include "server/engine/engine.h"

namespace leasekv::server {

proto::Stats Engine::Stats() {
  const auto count = static_cast<double>(partitions_.size());
  const double capacity = count * static_cast<double>(layout_.arena_bytes);
  proto::Stats stats = {{"capacity_bytes", capacity},
                        {"assured_value_bytes", static_cast<double>(layout_.assured_value_bytes)},
                        {"partitions", count},
                        {"chained_keys", static_cast<double>(chains_.size())},
                        {"uptime_s", Seconds(uptime())}};
  const auto add = [&](const char* name, uint64_t value) {
    stats[name] += static_cast<double>(value);
  };
  for (const auto& partition : partitions_) {
    const std::lock_guard lock(partition->mutex);
    stats["lease_term_s"] += Seconds(partition->policy->term()) / count;
    add("records", partition->store.record_count());
    add("used_bytes", partition->store.used_bytes());
    add("transfer_bytes", partition->store.pinned_bytes());
    add("evictions", partition->store.evictions());
    add("evictions_unread", partition->store.unread_evictions());
    add("moves", partition->store.moves());
    add("leased_bytes", partition->policy->leased_bytes());
    add("target_leased_bytes", partition->policy->target_bytes());
    add("leases_denied", partition->policy->denials());
    add("served_gets", partition->served_gets);
    add("served_misses", partition->served_misses);
    add("writes", partition->writes);
    add("renewals", partition->renewals);
    add("expirations", partition->store.expirations());
    add("refused", partition->refused);
    add("read_leases", partition->holders.size());
    add("read_lease_requests", partition->read_lease_requests);
    add("read_leases_granted", partition->read_leases_granted);
    if (ownership_) add("adopted", partition->adopted);
    add("recalls", partition->holders.recalls());
  }
  backing_->AddStats(stats);
  if (ownership_)
    add("shards", ownership_->Count(Ownership::State::kOwned) +
                      ownership_->Count(Ownership::State::kLeaving));
  return stats;
}

std::array<uint64_t, proto::kDatabases> Engine::CountRecords() {
  std::array<uint64_t, proto::kDatabases> counts{};
  for (const auto& partition : partitions_) {
    const std::lock_guard lock(partition->mutex);
    std::ranges::transform(counts, partition->store.records_by_database(), counts.begin(),
                           std::plus());
  }
  return counts;
}

Result<proto::Stats> Engine::LeasesOf(std::string_view key, ServerTime now) {
  const uint64_t hash = geometry_.HashKey(key);
  Partition& partition = PartitionOf(hash);
  const std::lock_guard lock(partition.mutex);
  now = partition.AdvanceTo(now);
  const Block record = partition.store.Find({key, hash});
  if (record == kNoBlock)
    return Status(
        Code::kNotFound,
        durable() ? "the key is not in memory, so it has no leases; it may be on disk" : "");
  const proto::RecordHeader& header = partition.store.records().header(record);
  if (header.expiry() <= now) return Status(Code::kNotFound);

  const auto until = [now](ServerTime time) { return Seconds(std::max(time - now, 0ns)); };
  const std::vector<HolderTable::Held> holders = partition.holders.LeasesOn(hash, now);
  proto::Stats leases = {{"residency_terms", header.lease.terms()},
                         {"residency_age_s", Seconds(now - header.lease.granted())},
                         {"residency_promised_s", until(header.lease.expires())},
                         {"residency_quiet_s", until(header.lease.hear_again())},
                         {"read_leases", static_cast<double>(holders.size())},
                         {"read_leases_recalled", 0},
                         {"read_leases_end_s", 0}};
  for (const auto& [end, recalled] : holders) {
    leases["read_leases_recalled"] += recalled ? 1 : 0;
    leases["read_leases_end_s"] = std::max(leases["read_leases_end_s"], until(end));
  }
  if (header.expiry() != proto::kNever) leases["ttl_s"] = until(header.expiry());
  return leases;
}

}  // namespace leasekv::server
