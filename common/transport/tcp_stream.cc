#include "common/transport/tcp_stream.h"

#include <fcntl.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/socket.h>

namespace leasekv {

void TcpStream::Buffer::MoveToFront() {
  if (begin == 0) return;
  std::memmove(bytes->data(), bytes->data() + begin, end - begin);
  end -= std::exchange(begin, 0);
}

TcpStream::TcpStream(Fd socket) : socket_(std::move(socket)) {
  const auto set = [this](int level, int name, int value) {
    setsockopt(socket_.get(), level, name, &value, sizeof(value));
  };
  set(IPPROTO_TCP, TCP_NODELAY, 1);
  // Notice a vanished host in about a minute.
  set(SOL_SOCKET, SO_KEEPALIVE, 1);
  set(IPPROTO_TCP, TCP_KEEPIDLE, 30);
  set(IPPROTO_TCP, TCP_KEEPINTVL, 10);
  set(IPPROTO_TCP, TCP_KEEPCNT, 3);
}

bool TcpStream::Fill() { return Receive(MSG_DONTWAIT); }

bool TcpStream::FillBlocking() {
  const timeval longest{.tv_usec = kLongestBlock / 1us};
  may_block_ = may_block_ || (setsockopt(socket_.get(), SOL_SOCKET, SO_RCVTIMEO, &longest,
                                         sizeof(longest)) == 0 &&
                              fcntl(socket_.get(), F_SETFL, 0) == 0);
  return may_block_ && Receive(0);
}

bool TcpStream::Receive(int flags) {
  input_.MoveToFront();
  const size_t space = kBufferBytes - input_.end;
  const ssize_t got = recv(socket_.get(), input_.bytes->data() + input_.end, space, flags);
  // A short read has emptied the socket; the next bytes will raise an event, but a past end not.
  readable_ = got == static_cast<ssize_t>(space) || (got > 0 && hung_up_);
  if (got > 0) {
    input_.end += got;
  } else if (got == 0) {
    ended_ = true;
  } else if (errno != EAGAIN && errno != EINTR) {
    Fail("receive");
  }
  return got > 0;
}

void TcpStream::Flush() {
  const std::string_view pending = output_.pending();
  if (pending.empty() || !writable_) return;
  const ssize_t sent =
      send(socket_.get(), pending.data(), pending.size(), MSG_NOSIGNAL | MSG_DONTWAIT);
  if (sent < 0 && errno != EAGAIN) Fail("send");
  writable_ = sent == static_cast<ssize_t>(pending.size());
  output_.begin += std::max<ssize_t>(sent, 0);
  output_.MoveToFront();
}

void TcpStream::EndOutput() { shutdown(socket_.get(), SHUT_WR); }

std::array<pollfd, 2> TcpStream::descriptors() const {
  const auto events = static_cast<short>(POLLIN | POLLRDHUP | (writable_ ? 0 : POLLOUT));
  return {{{socket_.get(), events, 0}, {-1, 0, 0}}};
}

void TcpStream::Wake(bool hung_up) {
  readable_ = writable_ = true;
  hung_up_ |= hung_up;
  Flush();
}

void TcpStream::Fail(std::string_view action) {
  if (status_.ok()) status_ = SystemError(action);
}

}  // namespace leasekv
