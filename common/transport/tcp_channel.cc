#include "common/transport/tcp_channel.h"

#include "common/transport/brief_poll.h"
#include "common/transport/framing.h"

namespace leasekv {
namespace {

class TcpChannel final : public Channel {
 public:
  explicit TcpChannel(TcpStream stream) : stream_(std::move(stream)) {}

  const TcpStream& stream() const { return stream_; }

  bool HasRoom() override {
    if (stream_.room() < kMaxFrameBytes) Flush();
    return stream_.room() >= kMaxFrameBytes;
  }

  void Send(std::string_view head, std::string_view body) override {
    stream_.Write(BytesOf(static_cast<MessageLength>(head.size() + body.size())));
    stream_.Write(head);
    stream_.Write(body);
  }

  // The kernel takes the parts from where they are. Only the rest of a message that it has taken
  // some of is copied.
  size_t SendParts(std::string_view head, std::string_view bytes) override {
    constexpr size_t kMaxParts = kMaxBurstBytes / kMaxFrameBytes;
    constexpr size_t kPiecesPerPart = 3;
    static_assert(kMaxParts * kPiecesPerPart <= TcpStream::kMaxPieces);
    std::array<MessageLength, kMaxParts> lengths;
    std::array<std::string_view, kMaxParts * kPiecesPerPart> pieces;
    size_t count = 0;
    for (std::string_view rest = bytes; !rest.empty() && count < pieces.size();) {
      const std::string_view part = rest.substr(0, kMaxMessageBytes - head.size());
      rest.remove_prefix(part.size());
      const MessageLength& length = lengths[count / kPiecesPerPart] = head.size() + part.size();
      for (const std::string_view piece : {BytesOf(length), head, part}) pieces[count++] = piece;
    }
    size_t sent = count > kPiecesPerPart ? stream_.WriteDirectly({pieces.data(), count}) : 0;
    NoteFailure();
    if (sent == 0) return Channel::SendParts(head, bytes);
    size_t taken = 0;
    for (size_t i = 0; sent > 0 || i % kPiecesPerPart != 0; ++i) {
      const size_t sent_of_piece = std::min(sent, pieces[i].size());
      stream_.Write(pieces[i].substr(sent_of_piece));
      sent -= sent_of_piece;
      if (i % kPiecesPerPart == kPiecesPerPart - 1) taken += pieces[i].size();
    }
    return taken;
  }

  void Flush() override {
    stream_.Flush();
    NoteFailure();
  }

  bool HasInput() override { return Buffered().has_value() || MayFill(); }

  bool HasEarlierInput() override { return Buffered().has_value(); }

  std::optional<std::string_view> Receive() override {
    std::optional<std::string_view> message;
    while (!(message = Buffered()) && MayFill()) Settle(stream_.Fill());
    if (message) stream_.Consume(FrameSize(*message, {}));
    return message;
  }

  void Wait(bool for_room, Deadline& deadline) override {
    const bool only_input = !for_room && stream_.flushed() && !HasInput() && status().ok();
    if (only_input && !deadline.Passed()) {
      if (brief_poll_.Try([this] { return Settle(stream_.Fill()); })) return;
      // Blocking in recv saves the poll call that would otherwise come before it.
      if (deadline.Remaining() > 3 * TcpStream::kLongestBlock && Settle(stream_.FillBlocking()))
        return;
    }
    Channel::Wait(for_room, deadline);
  }

  std::array<pollfd, 2> descriptors() const override { return stream_.descriptors(); }

  void Wake(bool hung_up) override {
    if (hung_up) FailClosed();
    stream_.Wake(hung_up);
    NoteFailure();
  }

  bool spins() const override { return false; }

 private:
  void NoteFailure() {
    if (!stream_.status().ok()) Fail(stream_.status());
    if (stream_.ended()) FailClosed();
  }

  // Call after a fill, with its result. Returns true if data came or the channel has failed.
  bool Settle(bool filled) {
    NoteFailure();
    return filled || !status().ok();
  }

  bool MayFill() const { return stream_.readable() && !garbled_; }

  std::optional<std::string_view> Buffered() {
    std::string_view bytes = stream_.input();
    const std::optional<MessageLength> length = Take<MessageLength>(bytes);
    garbled_ = length > kMaxMessageBytes;
    if (garbled_ && StartsWithTlsRecord(stream_.input())) {
      Fail(Error(Code::kProtocolError, "the peer speaks TLS, and this end has no token"));
    }
    if (garbled_) FailBadLength(*length);
    if (garbled_ || !length || *length > bytes.size()) return std::nullopt;
    return bytes.substr(0, *length);
  }

  TcpStream stream_;
  BriefPoll brief_poll_;
  bool garbled_ = false;
};

}  // namespace

std::unique_ptr<Channel> NewTcpChannel(Fd socket) {
  return NewTcpChannel(TcpStream(std::move(socket)));
}

std::unique_ptr<Channel> NewTcpChannel(TcpStream stream) {
  return std::make_unique<TcpChannel>(std::move(stream));
}

std::string_view ProvenIdentity(const Channel& channel) {
  const auto* tcp = dynamic_cast<const TcpChannel*>(&channel);
  return tcp != nullptr ? tcp->stream().proven_identity() : "";
}

}  // namespace leasekv
