#include "common/transport/tcp_channel.h"

#include <fcntl.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/socket.h>

#include "common/transport/brief_poll.h"
#include "common/transport/framing.h"

namespace leasekv {
namespace {

constexpr Duration kLongestReceive = 10ms;

// Bytes on their way between the socket and whole messages.
class Buffer {
 public:
  static constexpr size_t kCapacity = 4 * kMaxFrameBytes;

  std::string_view pending() const { return {bytes_->data() + begin_, end_ - begin_}; }
  char* end() { return bytes_->data() + end_; }
  size_t space() const { return kCapacity - end_; }

  void Add(size_t count) { end_ += count; }
  void Drop(size_t count) { begin_ += count; }

  void MoveToFront() {
    if (begin_ == 0) return;
    std::memmove(bytes_->data(), bytes_->data() + begin_, end_ - begin_);
    end_ -= std::exchange(begin_, 0);
  }

 private:
  using Bytes = std::array<char, kCapacity>;
  std::unique_ptr<Bytes> bytes_ = std::make_unique_for_overwrite<Bytes>();
  size_t begin_ = 0;
  size_t end_ = 0;
};

class TcpChannel final : public Channel {
 public:
  explicit TcpChannel(Fd socket) : socket_(std::move(socket)) {
    SetOption(IPPROTO_TCP, TCP_NODELAY, 1);
    // Notice a vanished host in about a minute.
    SetOption(SOL_SOCKET, SO_KEEPALIVE, 1);
    SetOption(IPPROTO_TCP, TCP_KEEPIDLE, 30);
    SetOption(IPPROTO_TCP, TCP_KEEPINTVL, 10);
    SetOption(IPPROTO_TCP, TCP_KEEPCNT, 3);
  }

  bool HasRoom() override {
    if (output_.space() < kMaxFrameBytes) Flush();
    return output_.space() >= kMaxFrameBytes;
  }

  void Send(std::string_view head, std::string_view body) override {
    output_.Add(WriteFrame(output_.end(), head, body));
  }

  void Flush() override {
    const std::string_view pending = output_.pending();
    if (pending.empty() || !writable_) return;
    const ssize_t sent =
        send(socket_.get(), pending.data(), pending.size(), MSG_NOSIGNAL | MSG_DONTWAIT);
    if (sent < 0 && errno != EAGAIN) Fail(SystemError("send"));
    writable_ = sent == static_cast<ssize_t>(pending.size());
    output_.Drop(std::max<ssize_t>(sent, 0));
    output_.MoveToFront();
  }

  bool HasInput() override { return readable_ || Buffered().has_value(); }

  std::optional<std::string_view> Receive() override {
    std::optional<std::string_view> message;
    while (!(message = Buffered()) && readable_) Fill(MSG_DONTWAIT);
    if (message) input_.Drop(FrameSize(*message, {}));
    return message;
  }

  void Wait(bool for_room, Deadline& deadline) override {
    const bool only_input = !for_room && output_.pending().empty() && status().ok() && !HasInput();
    if (only_input && !deadline.Passed()) {
      if (brief_poll_.Try([this] { return Fill(MSG_DONTWAIT) || !status().ok(); })) return;
      // Sleeping in recv saves the system call that would only say that there is something to read.
      if (deadline.Remaining() > 3 * kLongestReceive && MayBlock() && Fill(0)) return;
    }
    Channel::Wait(for_room, deadline);
  }

  std::array<pollfd, 2> descriptors() const override {
    const auto events = static_cast<short>(POLLIN | POLLRDHUP | (writable_ ? 0 : POLLOUT));
    return {{{socket_.get(), events, 0}, {-1, 0, 0}}};
  }

  void Wake(bool hung_up) override {
    readable_ = writable_ = true;
    if (hung_up) FailClosed();
    Flush();
  }

  bool spins() const override { return false; }

 private:
  bool MayBlock() {
    if (may_block_) return true;
    const timeval longest{.tv_usec = kLongestReceive / 1us};
    return may_block_ =
               setsockopt(socket_.get(), SOL_SOCKET, SO_RCVTIMEO, &longest, sizeof(longest)) == 0 &&
               fcntl(socket_.get(), F_SETFL, 0) == 0;
  }

  void SetOption(int level, int name, int value) {
    setsockopt(socket_.get(), level, name, &value, sizeof(value));
  }

  std::optional<std::string_view> Buffered() {
    std::string_view bytes = input_.pending();
    const std::optional<MessageLength> length = Take<MessageLength>(bytes);
    if (length > kMaxMessageBytes) {
      FailBadLength(*length);
      readable_ = false;
      return std::nullopt;
    }
    if (!length || *length > bytes.size()) return std::nullopt;
    return bytes.substr(0, *length);
  }

  // Returns whether anything came.
  bool Fill(int flags) {
    input_.MoveToFront();
    const ssize_t got = recv(socket_.get(), input_.end(), input_.space(), flags);
    // A short read has emptied the socket; the next bytes will raise an event.
    readable_ = got == static_cast<ssize_t>(input_.space());
    if (got > 0) {
      input_.Add(got);
    } else if (got == 0) {
      FailClosed();
    } else if (errno != EAGAIN && errno != EINTR) {
      Fail(SystemError("receive"));
    }
    return got > 0;
  }

  Fd socket_;
  Buffer input_;
  Buffer output_;
  BriefPoll brief_poll_;
  bool may_block_ = false;
  bool readable_ = false;
  bool writable_ = true;
};

}  // namespace

std::unique_ptr<Channel> NewTcpChannel(Fd socket) {
  return std::make_unique<TcpChannel>(std::move(socket));
}

}  // namespace leasekv
