#include "client/cli/top.h"

#include <deque>
#include <iomanip>

#include "common/number_text.h"
#include "common/units.h"
#include "proto/messages.h"

namespace leasekv::cli {
namespace {

// Clients report their reads about once a second, so a shorter span would show rates that jump.
constexpr double kRateSpanSeconds = 4;
constexpr uint64_t kRowsPerHeading = 20;

using Row = std::array<std::string, 9>;

void Print(const Row& row, std::ostream& out) {
  for (const std::string& cell : row) out << " " << std::setw(10) << cell;
  out << "\n";
}

std::string Percent(double part, double whole) {
  return whole > 0 ? Fixed(100 * part / whole, 1) + "%" : "-";
}

Row Summarise(proto::Stats& before, proto::Stats& now) {
  const auto added = [&](const char* name) { return now[name] - before[name]; };
  const auto rate = [&](double count) {
    return added("uptime_s") > 0 ? Fixed(count / added("uptime_s"), 0) : "-";
  };
  const double gets = added("hits") + added("misses");
  return {rate(gets),
          Percent(added("hits"), gets),
          rate(added("writes")),
          rate(added("evictions")),
          FormatDuration(Duration(static_cast<int64_t>(now["lease_term_s"] * 1e9))),
          Percent(now["used_bytes"], now["capacity_bytes"]),
          Percent(now["leased_bytes"], now["capacity_bytes"]),
          Fixed(now["records"], 0),
          Fixed(now["connections"], 0)};
}

}  // namespace

Status Top(Client& client, Duration interval, uint64_t rows, std::ostream& out) {
  std::deque<proto::Stats> samples(1);
  LEASEKV_RETURN_IF_ERROR(client.Stats(&samples.front()));
  for (uint64_t row = 0; (rows == 0 || row < rows) && out.flush(); ++row) {
    if (row % kRowsPerHeading == 0) {
      Print({"gets/s", "hit-ratio", "writes/s", "evicted/s", "term", "used", "leased", "records",
             "clients"},
            out);
      out.flush();
    }
    SystemClock().SleepFor(interval);
    const uint64_t reconnects = client.counters().reconnects;
    proto::Stats now;
    if (const Status status = client.Stats(&now); !status.ok()) {
      out << status.ToString() << "\n";
      samples.clear();
      continue;
    }
    // After a restart or a change of members, the older samples cannot be compared with this one.
    const bool other_servers = !samples.empty() && (now["uptime_s"] < samples.back()["uptime_s"] ||
                                                    now["servers"] != samples.back()["servers"]);
    if (client.counters().reconnects != reconnects || other_servers) samples.clear();
    samples.push_back(now);
    while (samples.size() > 2 && now["uptime_s"] - samples[1]["uptime_s"] >= kRateSpanSeconds)
      samples.pop_front();
    Print(Summarise(samples.front(), now), out);
  }
  return {};
}

}  // namespace leasekv::cli
