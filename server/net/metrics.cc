#include "server/net/metrics.h"

#include <prometheus/counter.h>
#include <prometheus/gauge.h>
#include <prometheus/registry.h>
#include <prometheus/text_serializer.h>

#include "server/net/service.h"

namespace leasekv::server {
namespace {

// A metric whose name ends in "_total" is a counter. The others are gauges.
struct Metric {
  std::string_view name;
  const char* stat;
  const char* help;
};

constexpr std::array kMetrics = {
    Metric{"records", "records", "Records stored."},
    Metric{"used_bytes", "used_bytes", "Memory that records take."},
    Metric{"capacity_bytes", "capacity_bytes", "Memory for records."},
    Metric{"leased_bytes", "leased_bytes", "Memory under residency leases."},
    Metric{"target_leased_bytes", "target_leased_bytes",
           "What the controller keeps under lease: k."},
    Metric{"transfer_bytes", "transfer_bytes", "Memory pinned by large values on their way."},
    Metric{"lease_term_seconds", "lease_term_s", "The residency lease term: T."},
    Metric{"uptime_seconds", "uptime_s", "Time since the server started."},
    Metric{"warm_start", "warm_start", "1 if it started with the records in its --state_dir."},
    Metric{"read_leases", "read_leases", "Read leases now held."},
    Metric{"chained_keys", "chained_keys", "Keys that follow another in a chain, or are followed."},
    Metric{"writes_total", "writes", "Values stored."},
    Metric{"refused_writes_total", "refused", "Values refused for their size or for lack of room."},
    Metric{"evictions_total", "evictions", "Records removed for room."},
    Metric{"evictions_unread_total", "evictions_unread",
           "Written records that were evicted before their first read."},
    Metric{"expirations_total", "expirations", "Records removed by their TTL."},
    Metric{"moves_total", "moves", "Records moved for room."},
    Metric{"renewals_total", "renewals", "Keys whose residency lease a client asked to renew."},
    Metric{"leases_denied_total", "leases_denied", "Residency leases refused at the cap."},
    Metric{"read_lease_requests_total", "read_lease_requests", "Read leases asked for."},
    Metric{"read_leases_granted_total", "read_leases_granted", "Read leases granted."},
    Metric{"recalls_total", "recalls", "Read leases recalled for a write."},
    Metric{"connections_made_total", "connections_made", "Connections accepted."},
    Metric{"shards", "shards", "Shards that this member answers for."},
    Metric{"adopted_total", "adopted", "Records that other members have handed over."},
    Metric{"cache_dir_records", "cache_dir_records", "Records in the disk cache."},
    Metric{"cache_dir_bytes", "cache_dir_bytes", "The size of their values."},
    Metric{"cache_dir_evicted_bytes_total", "cache_dir_evicted_bytes",
           "Values evicted from memory."},
    Metric{"cache_dir_written_bytes_total", "cache_dir_written_bytes",
           "Values written to the disk cache."},
    Metric{"cache_dir_skipped_total", "cache_dir_skipped",
           "Evicted records that the disk cache was too slow or too small for."},
    Metric{"cache_dir_reads_total", "cache_dir_reads", "Values read from the disk cache."},
    Metric{"cache_dir_errors_total", "cache_dir_errors",
           "Its failed reads and writes, and damaged values."},
    Metric{"disk_bytes", "disk_bytes", "The size of the store's tables."},
    Metric{"disk_memory_bytes", "disk_memory_bytes",
           "Memory in RocksDB's write buffers and cache."},
    Metric{"disk_writable", "disk_writable", "0 while writes are refused, for space or a failure."},
    Metric{"disk_reads_total", "disk_reads", "Keys looked up on disk."},
    Metric{"disk_syncs_total", "disk_syncs", "Groups of writes synced."},
    Metric{"disk_errors_total", "disk_errors", "Failed reads, and failures that stopped writes."},
};

}  // namespace

std::string FormatMetrics(const proto::Stats& stats, bool healthy) {
  prometheus::Registry registry;
  const auto family = [&](auto builder, std::string_view name, const char* help) -> auto& {
    return builder.Name(StrCat("leasekv_", name)).Help(help).Register(registry);
  };
  for (const auto& [name, stat, help] : kMetrics) {
    if (!stats.contains(stat)) continue;  // Disk and cluster statistics may be absent.
    if (name.ends_with("_total")) {
      family(prometheus::BuildCounter(), name, help).Add({}).Increment(stats.at(stat));
    } else {
      family(prometheus::BuildGauge(), name, help).Add({}).Set(stats.at(stat));
    }
  }
  family(prometheus::BuildGauge(), "healthy", "1 if /health says ok.").Add({}).Set(healthy ? 1 : 0);

  auto& clients = family(prometheus::BuildGauge(), "clients", "Open connections.");
  for (const std::string_view kind : kConnectionKindNames) {
    clients.Add({{"transport", std::string(kind)}}).Set(stats.at(StrCat("connections_", kind)));
  }

  auto& gets = family(prometheus::BuildCounter(), "gets_total",
                      "Keys looked up. Clients report those that were no request.");
  const auto add_gets = [&](const char* path, const char* result, const char* stat) {
    gets.Add({{"path", path}, {"result", result}}).Increment(stats.at(stat));
  };
  add_gets("local", "hit", "local_hits");
  add_gets("one_sided", "hit", "one_sided_hits");
  add_gets("one_sided", "miss", "one_sided_misses");
  add_gets("request", "hit", "served_gets");
  add_gets("request", "miss", "served_misses");
  return prometheus::TextSerializer().Serialize(registry.Collect());
}

}  // namespace leasekv::server
