#pragma once

#include <deque>
#include <memory>
#include <optional>

#include "client/cache/lease_keeper.h"
#include "tests/sim/line.h"

namespace leasekv::sim {

// A few threads with a real Client each, and perhaps a local cache that they share.
class ClientProcess {
 public:
  ClientProcess(World& world, Ledger& ledger, ServerLives& servers, std::string name);

  Host& host() { return host_; }
  std::deque<Line>& lines() { return lines_; }
  Line* control_line() { return keeper_ ? &lines_.back() : nullptr; }
  bool finished() const { return callers_ == 0; }

  // The threads end after their present calls, and the cache gives its leases back.
  void Exit() { exiting_ = true; }

  // The same, but nothing more is heard of it.
  void Crash();

 private:
  void RunCaller(Line& line);

  World& world_;
  Ledger& ledger_;
  Host host_;
  std::deque<Line> lines_;
  std::unique_ptr<client::ValueCache> cache_;
  std::optional<client::LeaseKeeper> keeper_;
  uint64_t callers_;
  bool exiting_ = false;
};

}  // namespace leasekv::sim
