#include "tests/history/processes/deployment.h"

#include <csignal>

#include "tests/support/matchers.h"
#include "tests/support/patterns.h"

namespace leasekv::history {
namespace {

constexpr uint64_t kCallsBetweenFaults = 1500;
constexpr uint64_t kLocalHitsBetweenFaults = 50;

// It must not have ended by itself.
void Kill(Process& process) { EXPECT_EQ(process.Stop(SIGKILL), 128 + SIGKILL) << process.errors(); }

void Pause(const Process& process, Duration duration) {
  process.Freeze();
  SystemClock().SleepFor(duration);
  process.Thaw();
}

}  // namespace

Deployment::Deployment(Transport transport, const std::string& host, const std::string& data_dir)
    : memory_(Must(SharedMemory::Create("board", sizeof(Board), Mapping::Access::kReadWrite))),
      board_(*reinterpret_cast<Board*>(memory_.mapping.data())) {
  board_.transport = transport;
  data_dir.copy(board_.data_dir.data(), board_.data_dir.size() - 1);
  host.copy(board_.host.data(), board_.host.size() - 1);
  StartServer();
  for (size_t index = 0; index < clients_.size(); ++index) StartClient(index);
}

uint64_t Deployment::Recalls() {
  const std::unique_ptr<Client> client = Connect();
  return recalls_of_dead_servers_ + (client ? static_cast<uint64_t>(Stat(*client, "recalls")) : 0);
}

double Deployment::DiskReads() const { return Stat(*Connect(), "disk_reads"); }

bool Deployment::AwaitProgress() {
  const uint64_t calls = board_.answered_calls + kCallsBetweenFaults;
  const uint64_t hits = board_.local_hits + kLocalHitsBetweenFaults;
  return Eventually([&] { return board_.answered_calls >= calls && board_.local_hits >= hits; });
}

void Deployment::RestartClient(size_t index) {
  Kill(*clients_[index]);
  StartClient(index);
}

void Deployment::PauseClient(size_t index, Duration duration) { Pause(*clients_[index], duration); }

void Deployment::RestartServer() {
  recalls_of_dead_servers_ = Recalls();
  const Journal::Ticket crash = board_.journal.Begin({.kind = Event::Kind::kCrash});
  Kill(*server_);
  StartServer();
  board_.journal.Finish(crash, Code::kOk);
}

void Deployment::PauseServer(Duration duration) { Pause(*server_, duration); }

std::vector<Event> Deployment::Finish() {
  board_.clients_should_exit = true;
  for (const auto& client : clients_) EXPECT_EQ(client->Wait(), 0) << client->errors();
  Kill(*server_);
  return board_.journal.Events();
}

std::string Deployment::Logs() const {
  std::string logs = "server: " + server_->errors();
  for (const auto& client : clients_) logs += "\nclient: " + client->errors();
  return logs;
}

void Deployment::StartClient(size_t index) {
  clients_[index] = StartInRole(kClientRoles[index], ++clients_started_, memory_.file);
}

void Deployment::StartServer() {
  server_ = StartInRole(Role::kServer, 0, memory_.file);
  EXPECT_TRUE(Eventually([&] {
    const std::unique_ptr<Client> client = board_.port == 0 ? nullptr : Connect();
    return client && client->Exists("never written").IsNotFound();
  })) << server_->errors();
}

std::unique_ptr<Client> Deployment::Connect() const {
  std::unique_ptr<Client> client;
  const Status status = Client::Open({.transport = Transport::kTcp, .timeout = 60s},
                                     StrCat(board_.host.data(), ":", board_.port.load()), &client);
  return status.ok() ? std::move(client) : nullptr;
}

}  // namespace leasekv::history
