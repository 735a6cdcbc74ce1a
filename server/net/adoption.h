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
    const ServerTime now = engine_.Now();
    std::string_view rest = pending_.append(bytes);
    for (std::string_view body = rest; const auto head = leasekv::Take<proto::MovedRecord>(body);
         body = rest) {
      if (!proto::IsValidKeySize(head->key_size) || head->value_size > proto::kMaxValueBytes)
        return false;
      if (body.size() < head->key_size + head->value_size) break;
      lost_ += engine_.Adopt(*head, body.substr(0, head->key_size),
                             body.substr(head->key_size, head->value_size), move_, now);
      rest = body.substr(head->key_size + head->value_size);
    }
    pending_.erase(0, pending_.size() - rest.size());
    return true;
  }

  // For lack of room.
  uint64_t lost() const { return lost_; }

 private:
  Engine& engine_;
  const int64_t move_;
  uint64_t lost_ = 0;
  std::string pending_;  // The start of a record.
};

}  // namespace leasekv::server
