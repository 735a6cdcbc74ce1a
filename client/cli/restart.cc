#include "client/cli/restart.h"

#include <ostream>

#include "client/client_impl.h"

namespace leasekv::cli {
namespace {

Status Ask(Client& client, const std::string& server, proto::Op op, std::optional<Duration> timeout,
           std::string* reply = nullptr) {
  client::Call call{.command = {.op = op}, .result = reply, .server = &server};
  Status status = Client::Impl::Of(client).Run(call, timeout);
  if (status.code() != proto::kMoved) return status;
  return Error(Code::kUnavailable, Escape(server), " has dropped out of its cluster; read its log");
}

// The statistics of the first server at that address that has started after `asked`.
Result<proto::Stats> AwaitSuccessor(Client& client, const std::string& server, Instant asked,
                                    Deadline& deadline) {
  for (;; SystemClock().SleepFor(20ms)) {
    const Duration waited = SystemClock().Now() - asked;
    if (deadline.Passed()) return Error(Code::kDeadlineExceeded, "it has not stopped");
    std::string text;
    LEASEKV_RETURN_IF_ERROR(Ask(client, server, proto::Op::kStats, deadline.Remaining(), &text));
    LEASEKV_ASSIGN_OR_RETURN(proto::Stats stats, proto::DecodeStats(text));
    if (stats["uptime_s"] >= Seconds(waited)) continue;
    // A ping waits for as long as keys do.
    LEASEKV_RETURN_IF_ERROR(Ask(client, server, proto::Op::kPing, deadline.Remaining()));
    return stats;
  }
}

}  // namespace

Status Restart(Client& client, Duration patience, std::ostream& out) {
  std::vector<std::string> servers;
  LEASEKV_RETURN_IF_ERROR(
      Client::Impl::Of(client).Run(std::nullopt, [&](client::Job& job) -> client::Task {
        LEASEKV_CO_RETURN_IF_ERROR(co_await client::Connect(job));
        for (const cluster::Member& member : job.core().map()->members) {
          if (member.draining)
            out << Escape(member.address) << " is drained, so it is left as it is\n";
          if (!member.draining && std::ranges::count(servers, member.address) == 0)
            servers.push_back(member.address);
        }
        co_return Status();
      }));
  for (const std::string& server : servers) {
    const Instant asked = SystemClock().Now();
    LEASEKV_RETURN_IF_ERROR(Ask(client, server, proto::Op::kRestart, std::nullopt));
    Deadline deadline(SystemClock(), patience);
    Result<proto::Stats> stats = AwaitSuccessor(client, server, asked, deadline);
    if (!stats.ok()) {
      return Error(stats.status().code(), Escape(server),
                   " is not back, so read its log: ", stats.status().message());
    }
    if (stats->contains("warm_start") && stats->at("warm_start") == 0) {
      return Error(Code::kUnavailable, Escape(server),
                   " is back without its records; its log says why");
    }
    out << Escape(server) << " is back after " << FormatDuration(SystemClock().Now() - asked)
        << '\n'
        << std::flush;
  }
  return {};
}

}  // namespace leasekv::cli
