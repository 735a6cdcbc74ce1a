// A small server for kill_test.cc to kill:  durable_victim FOLDER always|everysec keep|drop
// It prints its address, and with `drop` its death loses what was not synced.

#include <iostream>

#include "server/server.h"
#include "tests/durable/faulty_disk.h"

int main(int argc, char** argv) {
  using namespace leasekv;
  using server::DiskOptions;
  if (argc != 4) return 2;
  FaultyDisk disk;
  disk.keeps_unsynced_bytes = std::string_view(argv[3]) == "drop";
  const bool always = std::string_view(argv[2]) == "always";
  const auto running =
      server::Server::Start({.listen = {"127.0.0.1", 0},
                             .memory_bytes = kMiB,
                             .threads = 2,
                             .rdma = server::RdmaMode::kOff,
                             .disk = DiskOptions{.data_dir = argv[1],
                                                 .sync = always ? DiskOptions::Sync::kAlways
                                                                : DiskOptions::Sync::kEverySecond,
                                                 .memory_bytes = DiskOptions::kMinMemoryBytes,
                                                 .env = disk.env()},
                             .engine = {.trust_term = 50ms}},
                            SystemClock());
  std::cout << (running.ok() ? (*running)->endpoint().ToString() : running.status().ToString())
            << '\n'
            << std::flush;
  while (running.ok()) pause();
  return 1;
}
