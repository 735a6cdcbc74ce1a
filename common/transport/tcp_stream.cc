#include "common/transport/tcp_stream.h"

#include <fcntl.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/socket.h>

namespace leasekv {
namespace {

constexpr int kSendFlags = MSG_NOSIGNAL | MSG_DONTWAIT;
// Enough of a connection's start to answer it in its own protocol.
constexpr size_t kPeekedBytes = 24;

}  // namespace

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

void TcpStream::ConnectTls(TlsKey key) {
  UseTls(TlsSession::Connect(socket_.get(), std::move(key)));
}

void TcpStream::DemandTls(TlsCertificate certificate, FindTlsKey find_key) {
  offer_ = {std::move(find_key), std::move(certificate)};
  demands_tls_ = true;
}

void TcpStream::UseTls(Result<std::unique_ptr<TlsSession>> session) {
  if (session.ok()) {
    tls_ = std::move(*session);
  } else {
    Fail(session.status());
    tls_failed_ = true;
  }
}

bool TcpStream::Handshake() {
  if (!tls_) return status_.ok();
  if (tls_->established()) return true;
  readable_ = tls_->Handshake();  // Data may have come along with its last bytes.
  FollowTls();
  return readable_;
}

bool TcpStream::Fill() {
  if (ahead_.empty()) return Receive(MSG_DONTWAIT);
  input_.MoveToFront();
  Buffer& first = ahead_.front();
  const std::string_view part = first.pending().substr(0, kBufferBytes - input_.end);
  CopyTo(input_.bytes->data() + input_.end, part);
  input_.end += part.size();
  first.begin += part.size();
  if (first.pending().empty()) ahead_.pop_front();
  return true;
}

bool TcpStream::ReadAhead() {
  if (!readable_) return false;
  if (ahead_.empty() || ahead_.back().end == kBufferBytes) ahead_.emplace_back();
  std::swap(input_, ahead_.back());
  const bool got_any = Receive(MSG_DONTWAIT);
  std::swap(input_, ahead_.back());
  if (ahead_.back().pending().empty()) ahead_.pop_back();
  return got_any;
}

bool TcpStream::FillBlocking() {
  const timeval longest{.tv_usec = kLongestBlock / 1us};
  may_block_ = may_block_ || (setsockopt(socket_.get(), SOL_SOCKET, SO_RCVTIMEO, &longest,
                                         sizeof(longest)) == 0 &&
                              fcntl(socket_.get(), F_SETFL, 0) == 0);
  return may_block_ && Receive(0);
}

bool TcpStream::Receive(int flags) {
  input_.MoveToFront();
  if ((!offer_.empty() && !DetectTls()) || tls_failed_) {
    readable_ = false;
    return false;
  }
  if (tls_) return Decrypt(flags);
  const size_t space = kBufferBytes - input_.end;
  const ssize_t got = recv(socket_.get(), input_.bytes->data() + input_.end, space, flags);
  // After a short read the socket is empty, and new bytes will raise an event. A hang-up that was
  // already reported raises none, so then keep reading until the end.
  readable_ = got == static_cast<ssize_t>(space) || (got > 0 && hung_up_);
  if (got > 0) {
    if (!demands_tls_) input_.end += got;
  } else if (got == 0) {
    ended_ = true;
  } else if (errno != EAGAIN && errno != EINTR) {
    Fail(SystemError("receive"));
  }
  return got > 0;
}

// Peeks at the first bytes, and starts TLS if they are TLS. Returns false if they are too few yet.
bool TcpStream::DetectTls() {
  std::array<char, kPeekedBytes> bytes{};
  const ssize_t got = recv(socket_.get(), bytes.data(), bytes.size(), MSG_PEEK | MSG_DONTWAIT);
  const std::string_view first(bytes.data(), std::max<ssize_t>(got, 0));
  if (got < 0 && errno != EAGAIN) Fail(SystemError("receive"));
  if (got < 0 || (got > 0 && !hung_up_ && MayBecomeTlsRecord(first))) return false;
  TlsOffer offer = std::exchange(offer_, {});
  if (StartsWithTlsRecord(first)) {
    UseTls(TlsSession::Accept(socket_.get(), std::move(offer)));
  } else if (demands_tls_) {
    refused_input_ = first;
  }
  return true;
}

bool TcpStream::Decrypt(int flags) {
  using ReadMode = TlsSession::ReadMode;
  if (!tls_->established()) {
    if (!Handshake()) return false;
    Flush();
  }
  const std::span<char> space = std::span(*input_.bytes).subspan(input_.end);
  const ReadMode unless_hung_up = flags == 0 ? ReadMode::kBlocking : ReadMode::kUntilShort;
  const size_t got = tls_->Read(space, hung_up_ ? ReadMode::kUntilEmpty : unless_hung_up);
  input_.end += got;
  readable_ = got == space.size();
  FollowTls();
  return got > 0;
}

void TcpStream::Flush() {
  const std::string_view pending = output_.pending();
  if (pending.empty() || !writable_ || tls_failed_ || (tls_ && !Handshake())) return;
  const size_t sent =
      tls_ ? Encrypt(pending)
           : BytesSent(send(socket_.get(), pending.data(), pending.size(), kSendFlags));
  NoteSent(sent, pending.size());
}

size_t TcpStream::WriteDirectly(std::span<const std::string_view> pieces) {
  if (tls_ || tls_failed_ || !writable_) return 0;
  std::array<iovec, 1 + kMaxPieces> vectors;
  msghdr message{.msg_iov = vectors.data()};
  size_t total = 0;
  const auto add = [&](std::string_view bytes) {
    vectors[message.msg_iovlen++] = {const_cast<char*>(bytes.data()), bytes.size()};
    total += bytes.size();
  };
  add(output_.pending());
  for (const std::string_view piece : pieces.first(std::min(pieces.size(), kMaxPieces))) add(piece);
  return NoteSent(BytesSent(sendmsg(socket_.get(), &message, kSendFlags)), total);
}

size_t TcpStream::BytesSent(ssize_t result) {
  if (result < 0 && errno != EAGAIN) Fail(SystemError("send"));
  return std::max<ssize_t>(result, 0);
}

// The buffer's bytes went first. Returns how many others followed them.
size_t TcpStream::NoteSent(size_t sent, size_t offered) {
  writable_ = sent == offered;
  const size_t from_buffer = std::min(sent, output_.pending().size());
  output_.begin += from_buffer;
  output_.MoveToFront();
  return sent - from_buffer;
}

size_t TcpStream::Encrypt(std::string_view bytes) {
  const size_t sent = tls_->Write(bytes);
  FollowTls();
  return sent;
}

void TcpStream::FollowTls() {
  if (!tls_->status().ok()) Fail(tls_->status());
  ended_ = tls_->ended();
}

void TcpStream::EndOutput() {
  if (tls_) tls_->EndOutput();
  shutdown(socket_.get(), SHUT_WR);
}

std::array<pollfd, 2> TcpStream::descriptors() const {
  const bool wants_room = !writable_ || (tls_ && tls_->wants_room());
  const auto events = static_cast<short>(POLLIN | POLLRDHUP | (wants_room ? POLLOUT : 0));
  return {{{socket_.get(), events, 0}, {-1, 0, 0}}};
}

void TcpStream::Wake(bool hung_up) {
  readable_ = writable_ = true;
  hung_up_ |= hung_up;
  Flush();
}

void TcpStream::Fail(Status why) {
  if (status_.ok()) status_ = std::move(why);
}

}  // namespace leasekv
