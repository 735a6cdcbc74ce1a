#pragma once

#include <memory>

#include "tests/history/processes/board.h"
#include "tests/support/process.h"

// The test program runs itself again to be a server or a client, so it needs no other program.

namespace leasekv::history {

enum class Role { kServer, kPlainClient, kCachingClient, kOnDemandClient };

// `board` is the file that holds the Board. `number` seeds a client, and names it in reports.
std::unique_ptr<Process> StartInRole(Role role, uint32_t number, const Fd& board);

// Serves on the board's port, or else picks one, until it is killed.
void RunServer(Board& board);

// Makes random calls until the board says to exit.
void RunClient(Role role, uint32_t number, Board& board);

}  // namespace leasekv::history
