#include "bench/report.h"

#include <bit>
#include <cmath>
#include <iomanip>
#include <nlohmann/json.hpp>
#include <sstream>

#include "common/number_text.h"

namespace leasekv::bench {
namespace {

double HitRatio(const Measurements& measured) {
  return Ratio(measured.hits, measured.hits + measured.misses);
}

double UsableHitRatio(const Measurements& measured) {
  return Ratio(measured.usable_hits, measured.pages);
}

double OperationsPerSecond(const Measurements& measured) {
  return 1e9 * Ratio(measured.latency_ns.count(), (measured.end - measured.start).count());
}

double Microseconds(uint64_t ns) { return static_cast<double>(ns) / 1000; }

std::string FormatNs(uint64_t ns) { return FormatDuration(Duration(ns)); }

std::string WithCommas(uint64_t number) {
  std::string digits = std::to_string(number);
  for (size_t end = digits.size(); end > 3; end -= 3) digits.insert(end - 3, ",");
  return digits;
}

// A row for each doubling of the latency. The slowest thousandth shares the last row.
std::string FormatHistogram(const Histogram& latency_ns) {
  constexpr double kFullBar = 40;
  std::ostringstream rows;
  uint64_t shown = 0;
  const auto add_row = [&](std::string_view relation, uint64_t limit, uint64_t count) {
    const double share = Ratio(count, latency_ns.count());
    const std::string bar(std::lround(share * kFullBar), '#');
    rows << std::setw(4) << relation << std::setw(8) << FormatNs(limit) << std::setw(8)
         << Fixed(100 * share, 2) << "%" << (bar.empty() ? "" : " ") << bar << "\n";
    shown += count;
  };
  const uint64_t last_limit = std::bit_ceil(latency_ns.Quantile(0.999) + 1);
  for (uint64_t limit = std::bit_ceil(latency_ns.min() + 1); limit <= last_limit; limit *= 2) {
    add_row("<", limit, latency_ns.CountBelow(limit) - shown);
  }
  if (shown < latency_ns.count()) add_row("<=", latency_ns.max(), latency_ns.count() - shown);
  return rows.str();
}

}  // namespace

std::string FormatTable(const Plan& plan, const RunResult& result) {
  const Measurements& measured = result.measured;
  const Histogram& latency = measured.latency_ns;
  const Counters& counters = result.counters;
  const Workload& workload = plan.workload;

  std::ostringstream table;
  const auto row = [&](std::string_view name, const auto&... parts) {
    table << std::left << std::setw(18) << name << StrCat(parts...) << "\n";
  };
  if (plan.options.trace != nullptr) {
    row("trace", plan.workload_name);
  } else {
    row("workload", plan.workload_name, " (", DistributionName(workload.distribution), "), ",
        WithCommas(workload.records), " records of ", FormatSize(workload.value_bytes), ", seed ",
        plan.options.seed);
  }
  if (plan.trace_speed > 0) {
    row("trace speed", Decimal(plan.trace_speed), "; at most ", FormatDuration(measured.max_lag),
        " behind");
  }
  row("target", plan.target_name, ", threads ", workload.threads,
      plan.options.shared_client ? " on one client" : "", ", depth ", workload.depth);
  row("transport", result.transport);
  row("throughput", WithCommas(std::llround(OperationsPerSecond(measured))), " ops/s (",
      WithCommas(latency.count()), " in ", FormatDuration(measured.end - measured.start), ")");
  row("p50 / p99", FormatNs(latency.Quantile(0.5)), " / ", FormatNs(latency.Quantile(0.99)));
  row("hit ratio", Fixed(HitRatio(measured), 4));
  if (measured.pages > 0) {
    row("usable hit ratio", Fixed(UsableHitRatio(measured), 4), " (",
        Fixed(100 * Ratio(measured.usable_hits, measured.hits), 2), "% of the hits)");
  }
  if (counters.local_hits > 0)
    row("local hit ratio", Fixed(Ratio(counters.local_hits, counters.gets), 4));
  row("READs per GET", Fixed(Ratio(counters.reads, counters.gets), 3));
  row("messages per GET", Fixed(Ratio(counters.messages, counters.gets), 3));
  row("lease term", result.lease_term_s ? Fixed(*result.lease_term_s, 3) + "s" : "-");
  row("errors", result.errors, workload.verify ? " (every value read was verified)" : "",
      result.stopped_early ? "; stopped early" : "");
  if (latency.count() > 0) table << "\nlatency\n" << FormatHistogram(latency);
  return table.str();
}

std::string FormatJson(const Plan& plan, const RunResult& result) {
  using Json = nlohmann::ordered_json;
  const Measurements& measured = result.measured;
  const Counters& counters = result.counters;
  const bool traced = plan.options.trace != nullptr;
  const Json json = {
      {"target", plan.target_name},
      {"transport", result.transport},
      {"workload", plan.workload_name},
      {"distribution", traced ? "trace" : DistributionName(plan.workload.distribution)},
      {"records", traced ? Json() : Json(plan.workload.records)},
      {"value_bytes", plan.sizes_from_trace ? Json() : Json(plan.workload.value_bytes)},
      {"threads", plan.workload.threads},
      {"shared_client", plan.options.shared_client},
      {"depth", plan.workload.depth},
      {"seed", plan.options.seed},
      {"verify", plan.workload.verify},
      {"operations", measured.latency_ns.count()},
      {"seconds", Seconds(measured.end - measured.start)},
      {"trace_lag_s", plan.trace_speed > 0 ? Json(Seconds(measured.max_lag)) : Json()},
      {"ops_per_sec", OperationsPerSecond(measured)},
      {"p50_us", Microseconds(measured.latency_ns.Quantile(0.5))},
      {"p99_us", Microseconds(measured.latency_ns.Quantile(0.99))},
      {"p999_us", Microseconds(measured.latency_ns.Quantile(0.999))},
      {"max_us", Microseconds(measured.latency_ns.max())},
      {"get_p50_us", Microseconds(measured.get_latency_ns.Quantile(0.5))},
      {"get_p99_us", Microseconds(measured.get_latency_ns.Quantile(0.99))},
      {"gets", counters.gets},
      {"warm_gets", counters.warm_gets},
      {"hit_ratio", HitRatio(measured)},
      {"usable_hit_ratio", measured.pages > 0 ? Json(UsableHitRatio(measured)) : Json()},
      {"local_hit_ratio", Ratio(counters.local_hits, counters.gets)},
      {"reads_per_get", Ratio(counters.reads, counters.gets)},
      {"reads_per_warm_get", Ratio(counters.warm_reads, counters.warm_gets)},
      {"reads_per_cold_get", Ratio(counters.reads - counters.warm_reads,
                                   counters.gets - counters.warm_gets - counters.local_hits)},
      {"messages_per_get", Ratio(counters.messages, counters.gets)},
      {"renewed_keys_per_get", Ratio(counters.renewed_keys, counters.gets)},
      {"reconnects", counters.reconnects},
      {"lease_term_s", result.lease_term_s ? Json(*result.lease_term_s) : Json()},
      {"errors", result.errors},
      {"stopped_early", result.stopped_early},
  };
  // A workload file's name need not be UTF-8.
  return json.dump(2, ' ', false, Json::error_handler_t::replace) + "\n";
}

}  // namespace leasekv::bench
