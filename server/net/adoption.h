#pragma once

#include <string>

#include "server/engine/engine.h"

namespace leasekv::server {

// The receiving end of a handover: puts the records of one connection's stream into the engine.
class Adoption {
 public:
  Adoption(Engine& engine, int64_t move) : engine_(engine), move_(move) {}

  // False if the stream is malformed.
  bool Take(std::string_view bytes) {
    const size_t skipped = std::min(bytes_to_skip_, bytes.size());
    bytes_to_skip_ -= skipped;
    const ServerTime now = engine_.Now();
    std::string_view rest = pending_.append(bytes.substr(skipped));
    awaits_room_ = false;
    for (std::string_view body = rest; const auto head = leasekv::Take<proto::MovedRecord>(body);
         body = rest) {
      if (!proto::IsValidKeySize(head->key_size) || head->value_size > proto::kMaxValueBytes)
        return false;
      const size_t size = head->key_size + head->value_size;
      std::optional<uint64_t> lost = 1;
      if (head->value_size > engine_.layout().arena_bytes) {
        bytes_to_skip_ = size - std::min(size, body.size());
      } else if (body.size() < size) {
        break;
      } else {
        lost = engine_.Adopt(*head, body.substr(0, head->key_size),
                             body.substr(head->key_size, head->value_size), move_, now);
      }
      awaits_room_ = !lost;
      if (!lost) break;
      lost_ += *lost;
      rest = body.substr(std::min(size, body.size()));
    }
    pending_.erase(0, pending_.size() - rest.size());
    return true;
  }

  // Until this is false, call Take with no more bytes.
  bool awaits_room() const { return awaits_room_; }
  // For lack of room.
  uint64_t lost() const { return lost_; }

 private:
  Engine& engine_;
  const int64_t move_;
  uint64_t lost_ = 0;
  bool awaits_room_ = false;
  size_t bytes_to_skip_ = 0;  // Of a record that is larger than the memory.
  std::string pending_;       // From the start of a record.
};

}  // namespace leasekv::server
