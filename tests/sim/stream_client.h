#pragma once

#include <functional>

#include "tests/sim/line.h"

namespace leasekv::sim {

// The client's end of a connection to the memcached or the Redis port.
class StreamClient {
 public:
  StreamClient(World& world, Line& line, Port port)
      : world_(world), dialer_(line.NewDialer(port)) {}

  bool is_open() const { return channel_ != nullptr; }
  Status Open(Deadline& deadline);
  void Close() { channel_.reset(); }

  // Sends `requests`, and then gives the input to `take_replies` until that says it has them all.
  // If it never does, the connection is closed.
  void Exchange(std::string requests, Deadline& deadline,
                const std::function<bool(std::string& input)>& take_replies);

 private:
  World& world_;
  const std::unique_ptr<client::Dialer> dialer_;
  std::unique_ptr<Channel> channel_;
  std::string input_;
};

}  // namespace leasekv::sim
