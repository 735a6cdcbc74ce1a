#pragma once

#include <list>
#include <memory>
#include <span>
#include <string_view>

#include "common/bytes.h"
#include "common/clock.h"
#include "common/fd.h"
#include "common/result.h"
#include "common/transport/pollable.h"
#include "common/transport/tls_session.h"

namespace leasekv {

// A TCP connection with a buffer of fixed size each way, in clear or over TLS. Only FillBlocking
// waits.
class TcpStream final : public Pollable {
 public:
  static constexpr size_t kBufferBytes = 65'536;
  static constexpr size_t kMaxPieces = 64;
  static constexpr Duration kLongestBlock = 10ms;

  explicit TcpStream(Fd socket);

  // Call at most one of these, before any I/O. After ConnectTls, no byte is sent or delivered in
  // clear. After OfferTls, the peer's first bytes select TLS or clear; an empty `find_key` disables
  // TLS. After DemandTls, clear input is never delivered.
  void ConnectTls(TlsKey key);
  void OfferTls(FindTlsKey find_key) { offer_.find_key = std::move(find_key); }
  void DemandTls(TlsCertificate certificate, FindTlsKey find_key);

  // Returns whether data can move. It never waits, and Fill and Flush call it as needed.
  bool Handshake();

  bool encrypted() const { return tls_ != nullptr; }
  // Whether a handshake has begun or is demanded, and is not complete.
  bool awaits_handshake() const { return tls_ ? !tls_->established() : demands_tls_; }
  // The first bytes, if they came in clear after DemandTls. The peer may be answered in clear.
  std::string_view refused_input() const { return refused_input_; }
  // As in TlsSession, and empty without one.
  std::string_view proven_identity() const { return tls_ ? tls_->identity() : ""; }
  std::string_view clear_reply() const { return tls_ ? tls_->clear_reply() : ""; }

  const Status& status() const { return status_; }  // The first failure.
  bool ended() const {
    return ended_ && ahead_.empty();
  }  // The peer sends no more, but may still read.

  // The bytes stay in place until the next Fill.
  std::string_view input() const { return input_.pending(); }
  void Consume(size_t count) { input_.begin += count; }

  // `readable` says whether a Fill could get input. Fill and FillBlocking return whether they got
  // any, and require room in the input buffer.
  bool readable() const { return readable_ || !ahead_.empty(); }
  bool Fill();
  bool FillBlocking();

  // Takes up to a buffer of the socket's input, for later Fills, and leaves the present input in
  // place. Returns whether it got any.
  bool ReadAhead();
  size_t bytes_ahead() const { return ahead_.size() * kBufferBytes; }

  size_t room() const { return kBufferBytes - output_.end; }
  bool flushed() const { return output_.pending().empty(); }

  // Requires room.
  void Write(std::string_view bytes) {
    CopyTo(output_.bytes->data() + output_.end, bytes);
    output_.end += bytes.size();
  }
  // Flushes, and sends a first part of `pieces` without a copy. Returns its size, which is zero if
  // the socket is full or encrypted. Otherwise the buffer is then empty.
  size_t WriteDirectly(std::span<const std::string_view> pieces);
  void Flush();
  void EndOutput();

  std::array<pollfd, 2> descriptors() const override;
  void Wake(bool hung_up) override;
  bool spins() const override { return false; }

 private:
  struct Buffer {
    using Bytes = std::array<char, kBufferBytes>;

    std::string_view pending() const { return {bytes->data() + begin, end - begin}; }
    void MoveToFront();

    std::unique_ptr<Bytes> bytes = std::make_unique_for_overwrite<Bytes>();
    size_t begin = 0;
    size_t end = 0;
  };

  bool Receive(int flags);
  bool DetectTls();
  void UseTls(Result<std::unique_ptr<TlsSession>> session);
  bool Decrypt(int flags);
  size_t BytesSent(ssize_t result);
  size_t NoteSent(size_t sent, size_t offered);
  size_t Encrypt(std::string_view bytes);
  void FollowTls();
  void Fail(Status why);

  Fd socket_;
  TlsOffer offer_;  // Set until the first bytes show whether the peer speaks TLS.
  std::string refused_input_;
  std::unique_ptr<TlsSession> tls_;
  Buffer input_;
  std::list<Buffer> ahead_;
  Buffer output_;
  Status status_;
  bool tls_failed_ = false;  // TLS could not start. There is no fallback to clear text.
  bool demands_tls_ = false;
  bool may_block_ = false;
  bool readable_ = false;
  bool writable_ = true;
  bool hung_up_ = false;
  bool ended_ = false;
};

}  // namespace leasekv
