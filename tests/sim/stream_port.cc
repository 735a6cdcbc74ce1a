#include "tests/sim/stream_port.h"

#include <sys/socket.h>

namespace leasekv::sim {

StreamPort::StreamPort(std::unique_ptr<Channel> channel) : channel_(std::move(channel)) {
  std::array<int, 2> ends{};
  if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, ends.data()) != 0) std::abort();
  socket_ = Fd(ends[0]);
  server_end_ = Fd(ends[1]);
}

bool StreamPort::PassRequests() {
  while (const std::optional<std::string_view> message = channel_->Receive())
    requests_ += message->substr(kStreamMark.size());
  const ssize_t sent = send(socket_.get(), requests_.data(), requests_.size(), MSG_NOSIGNAL);
  requests_.erase(0, std::max<ssize_t>(sent, 0));
  return sent > 0;
}

bool StreamPort::PassReplies() {
  std::array<char, kMaxMessageBytes - kStreamMark.size()> bytes;
  const ssize_t got = channel_->HasRoom() ? recv(socket_.get(), bytes.data(), bytes.size(), 0) : 0;
  if (got <= 0) return false;
  channel_->Send(kStreamMark, {bytes.data(), static_cast<size_t>(got)});
  channel_->Flush();
  return true;
}

}  // namespace leasekv::sim
