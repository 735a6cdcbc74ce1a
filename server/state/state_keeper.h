#pragma once

#include <thread>

#include "server/options.h"
#include "server/run_marker.h"
#include "server/state/saved_state.h"
#include "server/state/state_directory.h"

namespace leasekv::server {

// Keeps a cache's records through a restart, and decides when they may be served again.
//
// The state file exists only while no server may change the memory: it is written after the last
// change, and removed before the next. So a crash at any moment leaves a whole state, or none.
class StateKeeper {
 public:
  // Where the server is. The caller holds those ports.
  struct Place {
    Endpoint endpoint;
    std::vector<uint16_t> ports;
    std::string member_address;  // Empty outside a cluster.
  };

  StateKeeper(StateDirectory directory, ServerOptions options, Place place, Clock& clock);
  // Unless it has been saved, the memory is of no more use.
  ~StateKeeper();

  // Makes `region`. If it may have the former server's records, it makes `engine` too, and former()
  // is set. Otherwise it logs why not.
  Status Start(SharedMemory& region, std::optional<Engine>& engine);
  // Without its internals and chains.
  const std::optional<SavedState>& former() const { return former_; }
  // Whether the region is the very memory that the former server's clients may still be reading.
  bool is_in_place() const { return is_in_place_; }

  // Clients that hold the memory under a former token must not get the next server's records.
  void NoteTokens(const Tokens& tokens);

  // `state` has what only the server knows. Nothing may change the region any more.
  Status Save(SavedState state, const SharedMemory& region);

 private:
  uint64_t FingerprintWith(const Tokens& tokens) const;
  Result<SavedState> ReadFormer(const Result<SharedMemory>& memory) const;
  Result<bool> StillHasItsKeys(const SavedState& state) const;
  Status CheckPlace(const SavedState& state) const;
  Status CheckDowntime(const SavedState& state) const;
  Status MoveRecords(const SavedState& state, SharedMemory& from, SharedMemory& region,
                     std::optional<Engine>& engine) const;
  void Release(const SharedMemory& former) const;

  const StateDirectory directory_;
  const ServerOptions options_;
  const Layout layout_;
  const Place place_;
  Clock& clock_;
  uint64_t fingerprint_;
  std::optional<SavedState> former_;
  bool is_in_place_ = false;
  bool is_unsaved_ = false;
  std::jthread reserver_;
};

}  // namespace leasekv::server
