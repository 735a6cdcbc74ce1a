#include <glog/logging.h>
#include <malloc.h>
#include <sys/resource.h>

#include <csignal>

#include "server/flags.h"
#include "server/own_command.h"
#include "server/service_manager.h"

namespace leasekv::server {
namespace {

constexpr rlim_t kFilesPerConnection = 2;

void RaiseFileLimit(size_t connections) {
  rlimit limit{};
  getrlimit(RLIMIT_NOFILE, &limit);
  limit.rlim_cur = limit.rlim_max;
  setrlimit(RLIMIT_NOFILE, &limit);
  LOG_IF(WARNING, limit.rlim_max < connections * kFilesPerConnection)
      << "the limit of " << limit.rlim_max
      << " open files may not cover --max_connections=" << connections
      << "; raise it with ulimit -n";
}

// Left to itself, malloc keeps the most that each thread has ever used, large values included.
void LimitHeap(uint32_t threads) {
  mallopt(M_MMAP_THRESHOLD, 512 * kKiB);
  mallopt(M_ARENA_MAX, static_cast<int>(threads) + 1);
}

void ReloadTokens(Server& server) {
  const Result<Tokens> tokens = TokensFromFlags();
  const Status status = tokens.ok() ? server.SetTokens(*tokens) : tokens.status();
  LOG_IF(INFO, status.ok()) << "reloaded the tokens";
  LOG_IF(ERROR, !status.ok()) << "keeping the old tokens: " << status.message();
}

void ReloadCertificate(Server& server) {
  const Result<std::optional<TlsCertificate>> loaded = CertificateFromFlags();
  if (!loaded.ok()) {
    LOG(ERROR) << "keeping the old certificate: " << loaded.status().message();
  } else if (const std::optional<TlsCertificate>& certificate = *loaded) {
    server.SetCertificate(*certificate);
  }
}

// Each by itself, so that a faulty certificate cannot keep a leaked token valid.
void Reload(Server& server) {
  ReloadTokens(server);
  ReloadCertificate(server);
}

// Returns the signal, or why the server cannot go on. Meanwhile it tells systemd when the server
// begins to answer.
Result<int> AwaitStop(Server& server, const sigset_t& signals) {
  constexpr timespec kReadinessPoll{.tv_nsec = 50ms / 1ns};
  constexpr timespec kFailurePoll{.tv_nsec = 500ms / 1ns};
  for (bool ready = false;;) {
    LEASEKV_RETURN_IF_ERROR(server.Failure());
    if (!ready && server.Health().ok()) {
      ready = true;
      NotifyServiceManager("READY=1");
    }
    const int signal = sigtimedwait(&signals, nullptr, ready ? &kFailurePoll : &kReadinessPoll);
    if (signal == SIGHUP) Reload(server);
    if (signal == SIGTERM || signal == SIGINT || signal == SIGUSR2) return signal;
  }
}

// A handover takes as long as its records need, and gives up by itself when it makes no progress.
// So systemd is asked for more time for as long as it lasts.
Status Stop(Server& server, Server::Shards shards, const sigset_t& signals) {
  Instant extend_at = Instant::min();
  return server.Stop(shards, [&] {
    if (const Instant now = SystemClock().Now(); now >= extend_at) {
      NotifyServiceManager(StrCat("EXTEND_TIMEOUT_USEC=", 30s / 1us));
      extend_at = now + 5s;
    }
    constexpr timespec kNoWait{};
    const int signal = sigtimedwait(&signals, nullptr, &kNoWait);
    if (signal == SIGHUP) Reload(server);
    if (signal != SIGTERM && signal != SIGINT) return false;
    kill(getpid(), signal);  // It stays pending, so that it also ends a program that follows.
    return true;
  });
}

// Returns whether the program is to start again.
Result<bool> Run(const OwnCommand& command, const std::vector<std::string>& arguments) {
  if (!arguments.empty()) {
    return Error(Code::kInvalidArgument, "unexpected argument ", Quote(arguments.front()),
                 "; write flags as --name=value");
  }
  LEASEKV_ASSIGN_OR_RETURN(ServerOptions options, OptionsFromFlags());
  std::atomic<bool> restarts = false;
  options.on_restart = [&]() -> Status {
    LEASEKV_RETURN_IF_ERROR(command.Check());
    restarts = true;
    kill(getpid(), SIGUSR2);
    return {};
  };
  LEASEKV_RETURN_IF_ERROR(MoveToNumaNode());
  if (OnlyChecksFlags()) return false;
  RaiseFileLimit(options.max_connections);
  if (options.disk) LimitHeap(options.threads);

  // Blocked before any thread starts, so that only this one sees them.
  sigset_t signals;
  sigemptyset(&signals);
  for (const int signal : {SIGTERM, SIGINT, SIGHUP, SIGUSR2}) sigaddset(&signals, signal);
  pthread_sigmask(SIG_BLOCK, &signals, nullptr);
  std::signal(SIGUSR2, SIG_DFL);  // The program before a restart has ignored it.
  std::signal(SIGPIPE, SIG_IGN);  // A log reader that goes away must not end the server.

  LEASEKV_ASSIGN_OR_RETURN(const std::unique_ptr<Server> server,
                           Server::Start(options, SystemClock()));
  LOG(INFO) << "listening on " << server->endpoint().ToString() << " with "
            << FormatSize(options.memory_bytes);
  LOG_IF(INFO, server->silence() > 0ns)
      << "requests for keys wait for the first " << FormatDuration(server->silence())
      << ", until no client can be trusting a former server";
  LEASEKV_ASSIGN_OR_RETURN(const int signal, AwaitStop(*server, signals));
  const bool starts_again = signal == SIGUSR2 && restarts;
  LOG(INFO) << (starts_again ? "restarting" : StrCat("stopping on SIG", sigabbrev_np(signal)));
  NotifyServiceManager(starts_again ? "RELOADING=1" : "STOPPING=1");
  const Status stopped =
      Stop(*server, signal == SIGUSR2 ? Server::Shards::kKeep : Server::Shards::kHandOver, signals);
  if (!starts_again && !stopped.ok()) return stopped;
  LOG_IF(ERROR, !stopped.ok()) << stopped.message();
  // A second request may have come meanwhile, and would stop the next program.
  std::signal(SIGUSR2, SIG_IGN);
  return starts_again;
}

}  // namespace
}  // namespace leasekv::server

int main(int argc, char** argv) {
  using leasekv::server::kProgram;
  const leasekv::server::OwnCommand command(argc, argv);
  const std::vector<std::string> arguments = leasekv::ParseCommandLine(kProgram, argc, argv);
  FLAGS_logtostderr = true;
  google::InitGoogleLogging(argv[0]);
  const leasekv::Result<bool> starts_again = leasekv::server::Run(command, arguments);
  if (!starts_again.ok()) return leasekv::ReportError(kProgram, starts_again.status());
  return *starts_again ? leasekv::ReportError(kProgram, command.Exec()) : 0;
}
