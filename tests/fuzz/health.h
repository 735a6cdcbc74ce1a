#pragma once

#include "tests/fuzz/targets.h"
#include "tests/support/matchers.h"
#include "tests/support/rig.h"

namespace leasekv::fuzz {

inline constexpr uint64_t kServerMemory = 256 * kKiB;

// Whatever a client has sent, the server must afterwards serve another as ever.
inline void RequireHealth(Rig& rig) {
  rig.clock().SleepFor(2min);
  const std::unique_ptr<Client> client = rig.NewClient();
  Require(client->Set("key", "value").ok() && ValueOf(*client, "key") == "value", "a set works");
  Require(client->Flush().ok() && Stat(*client, "used_bytes") == 0, "all memory comes back");
}

}  // namespace leasekv::fuzz
