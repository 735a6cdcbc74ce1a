#pragma once

#include <optional>
#include <string>

#include "common/transport/tcp_stream.h"

namespace leasekv::server::memcached {

// A member opens each command that it forwards with this word, its map's epoch and its cluster's
// id. The command is then not forwarded again, and is answered with kMovedLine if it is not for
// that server.
inline constexpr std::string_view kForwardedWord = "leasekv_forwarded";
inline constexpr std::string_view kMovedLine = "LEASEKV_MOVED";

// A connection to another member's memcached port, with one command at a time. It never blocks.
class Upstream {
 public:
  enum class Step {
    kBusy,
    kWaiting,
    kDone,
    kNotDone,  // The command had no effect, and nothing was passed on.
    kUnknown,  // It may have had one. Nothing was passed on.
    kBroken,   // A part of the reply was passed on.
  };

  // With a key the link is TLS.
  Upstream(Fd socket, std::optional<TlsKey> key, uint64_t cluster_id);

  // Whether it is between commands, and the other end is still there.
  bool IsReady();

  // `data` must last until the command is over. The reply's line `closing`, if any, is dropped.
  void Begin(int64_t epoch, std::string_view line, std::optional<std::string_view> data,
             std::string_view closing);

  // Passes the reply on to `client`, which must have kReplyRoom.
  Step Advance(TcpStream& client);

  Step HowFar() const;  // For a command that is given up.
  bool passed_error() const { return passed_error_; }
  bool tokens_differ() const;

 private:
  bool Send();
  std::optional<Step> TakeLine(TcpStream& client);

  TcpStream stream_;
  uint64_t cluster_id_;
  bool busy_ = false;
  bool accepted_ = false;  // The other end has shown that it is a member.
  bool asked_to_log_in_ = false;
  std::string lines_;
  std::string_view unsent_lines_;
  std::string_view unsent_data_;
  std::string_view unsent_end_;
  std::string_view closing_;
  uint64_t value_bytes_left_ = 0;
  bool moved_ = false;
  bool passed_some_ = false;
  bool passed_error_ = false;
};

}  // namespace leasekv::server::memcached
