#include "common/transport/shm_channel.h"

#include <sched.h>
#include <sys/socket.h>

#include <atomic>

#include "common/mapping.h"
#include "common/prefetch.h"
#include "common/transport/framing.h"
#include "common/transport/socket.h"

namespace leasekv {
namespace {

// Small messages keep to this much of a ring, so that they touch little memory.
constexpr size_t kRingBytes = 4 * kMaxFrameBytes;
// The client's ring is longer, so that a large value takes fewer turns between the two ends.
constexpr size_t kClientRingBytes = 4 * kRingBytes;
// In place of a length, it says that the next message is at the start of the ring.
constexpr MessageLength kSkipToStart = UINT32_MAX;

// How one end stands. The peer may write anything here and in the rings at any time, so each
// end keeps its own counts privately, and copies a message out before looking at it.
struct Side {
  alignas(kCacheLine) std::atomic<uint64_t> sent;      // Bytes ever put into its ring.
  std::atomic<int32_t> core;                           // Where it last sent from. Only a hint.
  alignas(kCacheLine) std::atomic<uint64_t> received;  // Bytes ever taken from the peer's ring.
  alignas(kCacheLine) std::atomic<uint32_t> asleep;    // The peer clears it and rings the socket.
};

struct Rings {
  Side client;
  Side server;
  std::array<char, kRingBytes> from_server;
  std::array<char, kClientRingBytes> from_client;
};

// Its size is a power of two, and a position counts all the bytes that it has ever had.
struct Ring : std::span<char> {
  size_t OffsetOf(uint64_t position) const { return position & (size() - 1); }
  char* At(uint64_t position) const { return data() + OffsetOf(position); }
  size_t LeftAfter(uint64_t position) const { return size() - OffsetOf(position); }
};

class ShmChannel final : public Channel {
 public:
  // Only a client has a `region`.
  ShmChannel(Fd socket, Mapping rings, Mapping region)
      : socket_(std::move(socket)), rings_(std::move(rings)), region_(std::move(region)) {
    auto* sides = reinterpret_cast<Rings*>(rings_.data());
    own_ = &sides->client;
    peer_ = &sides->server;
    out_ = {sides->from_client};
    in_ = {sides->from_server};
    if (region_.size() != 0) return;
    std::swap(own_, peer_);
    std::swap(out_, in_);
  }

  bool HasRoom() override {
    if (HasRoomAt(queued_)) return true;
    Flush();
    peer_received_ = peer_->received.load();
    return HasRoomAt(queued_);
  }

  void Send(std::string_view head, std::string_view body) override {
    const auto length = static_cast<MessageLength>(head.size() + body.size());
    if (out_.OffsetOf(queued_) >= kRingBytes && length < kMaxMessageBytes) TrySkipToStart();
    for (const std::string_view part : {BytesOf(length), head, body}) {
      const size_t before_end = std::min(part.size(), out_.LeftAfter(queued_));
      CopyTo(out_.At(queued_), part.substr(0, before_end));
      CopyTo(out_.data(), part.substr(before_end));
      queued_ += part.size();
    }
    // Takes the next messages' lines back from the peer's cache before they are needed.
    claimed_ = std::max(claimed_, (queued_ + kCacheLine - 1) / kCacheLine * kCacheLine);
    for (; claimed_ < queued_ + kMostPrefetchBytes; claimed_ += kCacheLine)
      PrefetchLine<Intent::kWrite>(out_.At(claimed_));
    // The peer can take each part of a large value while the next is written.
    if (length == kMaxMessageBytes && peer_place() != PeerPlace::kThisCore) Flush();
  }

  void Flush() override {
    if (queued_ == sent_) return;
    own_->core.store(sched_getcpu(), std::memory_order_relaxed);
    Publish(own_->sent, sent_ = queued_);
  }

  bool HasInput() override {
    if (status().code() == Code::kProtocolError) return false;
    if (taken_ == peer_sent_) {
      // So that the next message comes from the peer's cache along with its count, not after it.
      for (size_t ahead = 0; ahead < 3 * kCacheLine; ahead += kCacheLine)
        PrefetchLine<Intent::kRead>(in_.At(taken_ + ahead));
      peer_sent_ = peer_->sent.load();
      if (taken_ == peer_sent_) return false;
      fetched_ = 0;  // The line that the last message ended in has changed.
    }
    fetched_ = std::max(fetched_, taken_ / kCacheLine * kCacheLine);
    for (; fetched_ < std::min(peer_sent_, taken_ + kMostPrefetchBytes); fetched_ += kCacheLine) {
      PrefetchLine<Intent::kRead>(in_.At(fetched_));
    }
    return true;
  }

  bool HasEarlierInput() override { return taken_ != peer_sent_; }

  std::optional<std::string_view> Receive() override {
    const std::optional<MessageLength> length = TakeLength();
    if (length) TakeFromRing(message_->data(), *length);
    ReportTaken();
    if (!length) return std::nullopt;
    return std::string_view(message_->data(), *length);
  }

  std::optional<std::string_view> ReceiveInPlace() override {
    ReportTaken();  // Only now is the last message done with.
    const std::optional<MessageLength> length = TakeLength();
    if (!length) return std::nullopt;
    if (*length > in_.LeftAfter(taken_)) {
      TakeFromRing(message_->data(), *length);
      return std::string_view(message_->data(), *length);
    }
    return std::string_view(in_.At(std::exchange(taken_, taken_ + *length)), *length);
  }

  uint64_t readable_bytes() const override { return region_.size(); }

  bool reads_by_copying() const override { return true; }

  void Anticipate(uint64_t offset, size_t size) const override {
    Prefetch({region_.data() + offset, size});
  }

  void StartReads(std::span<const RemoteRead> reads) override {
    for (const RemoteRead& read : reads)
      Anticipate(read.offset, read.head.size() + read.tail.size());
    for (const RemoteRead& read : reads) {
      const char* from = region_.data() + read.offset;
      CopyTo(read.head.data(), {from, read.head.size()});
      CopyTo(read.tail.data(), {from + read.head.size(), read.tail.size()});
    }
    std::atomic_thread_fence(std::memory_order_acquire);
  }

  std::array<pollfd, 2> descriptors() const override {
    return {{{socket_.get(), POLLIN | POLLRDHUP, 0}, {-1, 0, 0}}};
  }

  PeerPlace peer_place() const override {
    return peer_->core.load(std::memory_order_relaxed) == sched_getcpu() ? PeerPlace::kThisCore
                                                                         : PeerPlace::kOtherCore;
  }

  void Arm() override { own_->asleep.store(1); }

  void Wake(bool hung_up) override {
    std::array<char, 64> rings{};
    if (recv(socket_.get(), rings.data(), rings.size(), 0) == 0 || hung_up) FailClosed();
  }

 private:
  // Sequentially consistent, as are Arm and the loads after it: either the sleeper sees the new
  // count, or we see that it sleeps.
  void Publish(std::atomic<uint64_t>& count, uint64_t value) {
    count.store(value);
    if (peer_->asleep.load() != 0 && peer_->asleep.exchange(0) != 0) {
      send(socket_.get(), "!", 1, MSG_NOSIGNAL);  // A closed socket shows up in Wake.
    }
  }

  bool HasRoomAt(uint64_t position) const {
    return position - peer_received_ <= out_.size() - kMaxFrameBytes;
  }

  void TrySkipToStart() {
    const size_t left = out_.LeftAfter(queued_);
    peer_received_ = peer_->received.load();
    if (left <= sizeof(kSkipToStart) || !HasRoomAt(queued_ + left)) return;
    CopyTo(out_.At(queued_), BytesOf(kSkipToStart));
    queued_ += left;
  }

  // Of the next message, if there is one.
  std::optional<MessageLength> TakeLength() {
    if (!HasInput()) return std::nullopt;
    const uint64_t available = peer_sent_ - taken_;
    MessageLength length = 0;
    TakeFromRing(reinterpret_cast<char*>(&length), sizeof(length));
    if (length == kSkipToStart) {
      taken_ += in_.LeftAfter(taken_);
      TakeFromRing(reinterpret_cast<char*>(&length), sizeof(length));
    }
    if (length > kMaxMessageBytes || available > in_.size() || taken_ + length > peer_sent_) {
      Fail(Error(Code::kProtocolError, "the shared message ring is damaged; reconnect"));
      return std::nullopt;
    }
    return length;
  }

  // Telling the peer costs a cache miss. It cannot run out of room before this much is untold.
  void ReportTaken() {
    if (taken_ - received_ >= kMaxFrameBytes) Publish(own_->received, received_ = taken_);
  }

  void TakeFromRing(char* out, size_t count) {
    const size_t before_end = std::min(count, in_.LeftAfter(taken_));
    out = CopyTo(out, {in_.At(taken_), before_end});
    CopyTo(out, {in_.data(), count - before_end});
    taken_ += count;
  }

  using Message = std::array<char, kMaxMessageBytes>;

  Fd socket_;
  Mapping rings_;
  Mapping region_;
  Side* own_;
  Side* peer_;
  Ring out_;
  Ring in_;
  std::unique_ptr<Message> message_ = std::make_unique_for_overwrite<Message>();

  // Outgoing bytes: peer_received_ <= sent_ <= queued_.
  uint64_t peer_received_ = 0;
  uint64_t sent_ = 0;
  uint64_t queued_ = 0;
  // Incoming bytes: received_ <= taken_ <= peer_sent_.
  uint64_t received_ = 0;
  uint64_t taken_ = 0;
  uint64_t peer_sent_ = 0;
  // How far each ring has been prefetched.
  uint64_t claimed_ = 0;
  uint64_t fetched_ = 0;
};

}  // namespace

Result<std::unique_ptr<Channel>> AcceptShm(Fd socket, const Fd& region) {
  LEASEKV_ASSIGN_OR_RETURN(SharedMemory rings, SharedMemory::Create("leasekv-rings", sizeof(Rings),
                                                                    Mapping::Access::kReadWrite));
  LEASEKV_RETURN_IF_ERROR(SendFiles(socket, std::array{region.get(), rings.file.get()}));
  return std::make_unique<ShmChannel>(std::move(socket), std::move(rings.mapping), Mapping());
}

Result<std::unique_ptr<Channel>> ConnectShm(std::string_view name, std::string_view ticket,
                                            Deadline& deadline) {
  LEASEKV_ASSIGN_OR_RETURN(Fd socket, ConnectLocal(name));
  if (send(socket.get(), ticket.data(), ticket.size(), MSG_NOSIGNAL) < 0) {
    return SystemError("send to the server's local socket");
  }
  LEASEKV_ASSIGN_OR_RETURN(const std::vector<Fd> files, ReceiveFiles(socket, 2, deadline));
  // A file in a state directory cannot be sealed. Only the server's own user can change it.
  LEASEKV_ASSIGN_OR_RETURN(Mapping region, Mapping::OfFile(files[0], Mapping::Access::kRead));
  LEASEKV_ASSIGN_OR_RETURN(Mapping rings,
                           Mapping::OfSealedFile(files[1], Mapping::Access::kReadWrite));
  if (rings.size() != sizeof(Rings)) {
    return Error(Code::kProtocolError, "the server's message rings have another size");
  }
  return std::make_unique<ShmChannel>(std::move(socket), std::move(rings), std::move(region));
}

}  // namespace leasekv
