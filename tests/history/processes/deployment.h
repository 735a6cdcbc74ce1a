#pragma once

#include <array>
#include <memory>
#include <string>

#include "common/mapping.h"
#include "leasekv/client.h"
#include "tests/history/processes/roles.h"

namespace leasekv::history {

// A server and its client processes, and the faults that can befall them.
class Deployment {
 public:
  static constexpr std::array kClientRoles = {Role::kOnDemandClient, Role::kCachingClient,
                                              Role::kOnDemandClient, Role::kPlainClient};

  Deployment(Transport transport, const std::string& host, const std::string& data_dir);

  const Board& board() const { return board_; }
  // Of all the servers so far.
  uint64_t Recalls();
  // Of the present one.
  double DiskReads() const;

  // Waits until the clients have had more answers, some from their caches. False if they do not.
  bool AwaitProgress();

  void RestartClient(size_t index);
  void PauseClient(size_t index, Duration duration);
  void RestartServer();
  void PauseServer(Duration duration);

  // Ends every process, and returns the history.
  std::vector<Event> Finish();

  std::string Logs() const;

 private:
  void StartClient(size_t index);
  // Returns when it has answered.
  void StartServer();
  std::unique_ptr<Client> Connect() const;

  SharedMemory memory_;
  Board& board_;
  std::unique_ptr<Process> server_;
  std::array<std::unique_ptr<Process>, kClientRoles.size()> clients_;
  uint32_t clients_started_ = 0;
  uint64_t recalls_of_dead_servers_ = 0;
};

}  // namespace leasekv::history
