#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>

#include "common/transport/tls_certificate.h"
#include "common/transport/tls_key.h"

struct ssl_st;

namespace leasekv {

// This many bytes distinguish TLS from the native protocol, memcached's and Redis's.
inline constexpr size_t kTlsSignatureBytes = 3;
bool StartsWithTlsRecord(std::string_view bytes);
bool MayBecomeTlsRecord(std::string_view bytes);  // True if more bytes are needed to decide.

// The handshakes that a server accepts.
struct TlsOffer {
  bool empty() const { return !find_key && !certificate; }

  FindTlsKey find_key;                        // TLS 1.3, on which both ends prove a pre-shared key.
  std::optional<TlsCertificate> certificate;  // TLS 1.2 or 1.3, on which the client proves nothing.
};

// One end of a TLS connection. A client's end always demands a pre-shared key. It does not own the
// socket, and sends nothing when it is destroyed.
class TlsSession {
 public:
  // The key is replaced after this many records. AES-GCM is safe for about three times as many (RFC
  // 8446, section 5.5).
  static constexpr uint64_t kRecordsPerKey = uint64_t{1} << 23;

  enum class ReadMode {
    kUntilShort,  // Stops after a short read, which saves the recv that would return EAGAIN.
    kUntilEmpty,  // Reads until EAGAIN, and so also finds an end of stream after the last bytes.
    kBlocking,    // Like kUntilShort, but waits for the first bytes if the socket is blocking.
  };

  static Result<std::unique_ptr<TlsSession>> Connect(int socket, TlsKey key,
                                                     uint64_t records_per_key = kRecordsPerKey);
  static Result<std::unique_ptr<TlsSession>> Accept(int socket, TlsOffer offer);

  // Takes the handshake as far as it goes without waiting. Returns whether it is complete.
  bool Handshake();
  bool established() const { return established_; }

  // These require a complete handshake, and return how many bytes they moved. After a partial
  // Write, the next Write must start with the bytes that were not taken.
  size_t Read(std::span<char> space, ReadMode mode);
  size_t Write(std::string_view bytes);
  void EndOutput();

  const Status& status() const { return status_; }  // The first failure.
  bool ended() const { return ended_; }
  bool wants_room() const { return wants_room_; }

  // The identity of the key that the peer has proved. Empty unless it has proved one.
  std::string_view identity() const { return established_ ? key_.identity : std::string_view(); }

  // What the server sent in clear instead of a TLS handshake. It is not authenticated.
  std::string_view clear_reply() const;

 private:
  struct Callbacks;
  struct FreeSsl {
    void operator()(ssl_st* ssl) const;
  };

  TlsSession(int socket, uint64_t records_per_key)
      : socket_(socket), records_per_key_(records_per_key) {}

  Status Start(ssl_ctx_st* certificate_context);
  size_t Receive(std::span<char> space);
  size_t Send(std::string_view bytes);
  void ReplaceKeyIfDue();
  void NoteStop();
  Status HandshakeFailure() const;
  void Fail(Status why);

  const int socket_;
  const uint64_t records_per_key_;
  FindTlsKey find_key_;  // On a server.
  TlsKey key_;
  std::unique_ptr<ssl_st, FreeSsl> ssl_;
  Status status_;
  std::string first_reply_;  // On a client, until the handshake is complete.
  ReadMode mode_ = ReadMode::kUntilEmpty;
  size_t bytes_without_data_ = 0;
  uint64_t records_sent_ = 0;
  bool is_server_ = false;
  bool has_certificate_ = false;
  bool established_ = false;
  bool saw_certificate_ = false;
  bool drained_ = false;
  bool stopped_by_socket_ = false;  // The current call stopped for the socket, not for a TLS error.
  bool wants_room_ = false;
  bool ended_ = false;
};

}  // namespace leasekv
