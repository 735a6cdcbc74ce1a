#pragma once

#include <sys/socket.h>

#include <string>
#include <string_view>
#include <vector>

#include "common/fd.h"
#include "common/transport/brief_poll.h"
#include "common/units.h"

namespace leasekv::bench {

// A blocking connection to memcached or Redis. It buffers its input, so that a small request costs
// one send and one receive. Once a call has failed or timed out, every later one fails at once.
class PeerConnection {
 public:
  // `peer` names the store in messages.
  PeerConnection(std::string_view peer, Duration timeout) : peer_(peer), timeout_(timeout) {}

  // `address` is "HOST:PORT", "[IPV6]:PORT", or a unix socket's path, which has a slash in it.
  Status Open(const std::string& address);
  std::string_view transport() const { return transport_; }  // "tcp" or "unix".

  Status Send(std::string_view bytes);

  // Waits for more input. A view from Unread lasts until the next Send or Receive.
  Status Receive();
  std::string_view Unread() const { return {buffer_.data() + begin_, end_ - begin_}; }
  void Consume(size_t bytes) { begin_ += bytes; }

 private:
  Status OpenUnix(const std::string& path);
  Status Connect(const std::string& name, const sockaddr* address, socklen_t length);
  Status Fail(int error);  // With 0 for the end of the stream.

  std::string_view peer_;
  Duration timeout_;
  std::string_view transport_;
  Fd fd_;
  Status failure_;
  BriefPoll brief_poll_;
  std::vector<char> buffer_ = std::vector<char>(256 * kKiB);
  size_t begin_ = 0;
  size_t end_ = 0;
};

}  // namespace leasekv::bench
