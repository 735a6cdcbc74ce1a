#pragma once

#include "proto/record.h"
#include "server/cluster/saved_member.h"
#include "server/engine/engine_state.h"
#include "server/engine/list_membership.h"

namespace leasekv::server {

// All that a server which stops leaves in its state directory, beside its memory.
struct SavedState {
  std::string boot_id;  // Its times are by a clock that starts with the host.
  std::string address;
  std::vector<uint16_t> ports;  // Those that take writes.
  Instant run_mark;
  Instant last_served;

  uint64_t memory_bytes = 0;  // Of the file.
  uint64_t memory_checksum = 0;
  uint64_t fingerprint = 0;  // A server with the same one can use that file as it is.

  proto::ServerTime flush_at = proto::kNever;
  ListMembership::Assignment list;
  std::optional<SavedMember> member;
  EngineState engine;
};

// docs/restart.md has the format.
std::string EncodeState(const SavedState& state);
Result<SavedState> DecodeState(std::string_view bytes);

}  // namespace leasekv::server
