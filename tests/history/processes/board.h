#pragma once

#include <array>
#include <atomic>

#include "leasekv/options.h"
#include "tests/history/processes/journal.h"

namespace leasekv::history {

// Short, so that a run can outlast them many times.
inline constexpr Duration kShortTrustTerm = 400ms;
inline constexpr Duration kReadLeaseTerm = 150ms;

// All that the test and its processes share. It starts as zeros.
struct Board {
  // From the test.
  Transport transport;
  std::array<char, 64> host;
  std::array<char, 1024> data_dir;  // Empty for a cache.
  std::atomic<bool> clients_should_exit;

  // From the server.
  std::atomic<uint16_t> port;
  std::atomic<uint64_t> leased_evictions;

  // From the clients.
  std::atomic<uint64_t> answered_calls;
  std::atomic<uint64_t> local_hits;

  Journal journal;
};

}  // namespace leasekv::history
