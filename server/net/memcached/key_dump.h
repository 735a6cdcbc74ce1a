#pragma once

#include "common/transport/tcp_stream.h"
#include "server/engine/execution.h"
#include "server/net/memcached/command_line.h"

namespace leasekv::server::memcached {

// Answers `lru_crawler metadump` or `stats cachedump`, by a series of commands: one for each page
// of keys, and one to describe each key. It holds one page, so it goes at its reader's pace.
class KeyDump {
 public:
  // Requires a line that dumps.
  explicit KeyDump(const CommandLine& line);

  // The result refers to `modifiers` and to this. Its outcome must be taken before the next call.
  proto::Command NextCommand(proto::Modifiers& modifiers) const;
  // Needs kReplyRoom. Returns whether the reply goes on.
  bool Take(const Outcome& outcome, TcpStream& out);

 private:
  void TakeNextKey();
  bool CanName(std::string_view key) const;
  std::string LineFor(const Outcome& outcome) const;

  const bool is_metadump_;
  uint64_t lines_left_;
  uint64_t cursor_ = 0;
  std::string page_;
  std::string_view rest_of_page_;
  std::string last_key_;    // Of those that have been taken off a page.
  bool describes_ = false;  // The next command is about that key.
};

}  // namespace leasekv::server::memcached
