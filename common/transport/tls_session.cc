#include "common/transport/tls_session.h"

#include <openssl/ssl.h>
#include <sys/socket.h>

#include "common/transport/openssl_call.h"
#include "common/transport/socket.h"
#include "common/transport/tls_context.h"

namespace leasekv {
namespace {

// A peer could otherwise hold a thread for ever with records that carry no data.
constexpr size_t kMaxBytesWithoutData = 65'536;
constexpr size_t kMaxClearReplyBytes = 1024;

// A record's type and major version. Its minor version is never zero.
constexpr std::string_view kHandshakeStart = "\x16\x03";
constexpr std::string_view kAlertStart = "\x15\x03";

// A pre-shared key belongs to one hash, and these are the suites that use SHA-256.
constexpr const char* kSuites = "TLS_AES_128_GCM_SHA256:TLS_CHACHA20_POLY1305_SHA256";
constexpr std::array<unsigned char, 2> kFirstSuiteId = {0x13, 0x01};

SSL_SESSION* NewSession(SSL* ssl, const TlsKey& key) {
  std::unique_ptr<SSL_SESSION, void (*)(SSL_SESSION*)> session(SSL_SESSION_new(), SSL_SESSION_free);
  const SSL_CIPHER* suite = SSL_CIPHER_find(ssl, kFirstSuiteId.data());
  const bool made =
      session && suite != nullptr &&
      SSL_SESSION_set1_master_key(session.get(), key.secret.data(), key.secret.size()) == 1 &&
      SSL_SESSION_set_cipher(session.get(), suite) == 1 &&
      SSL_SESSION_set_protocol_version(session.get(), TLS1_3_VERSION) == 1;
  return made ? session.release() : nullptr;
}

}  // namespace

bool StartsWithTlsRecord(std::string_view bytes) {
  return bytes.size() >= kTlsSignatureBytes &&
         (bytes.starts_with(kHandshakeStart) || bytes.starts_with(kAlertStart)) && bytes[2] != 0;
}

bool MayBecomeTlsRecord(std::string_view bytes) { return kHandshakeStart.starts_with(bytes); }

// Callbacks for OpenSSL. Its own socket code is not used, because that raises SIGPIPE.
struct TlsSession::Callbacks {
  static TlsSession& Of(SSL* ssl) { return *static_cast<TlsSession*>(SSL_get_app_data(ssl)); }
  static TlsSession& Of(BIO* bio) { return *static_cast<TlsSession*>(BIO_get_data(bio)); }

  static int Read(BIO* bio, char* space, size_t size, size_t* count) {
    BIO_clear_retry_flags(bio);
    *count = Of(bio).Receive({space, size});
    if (*count > 0) return 1;
    Of(bio).stopped_by_socket_ = true;
    BIO_set_retry_read(bio);
    return 0;
  }

  static int Write(BIO* bio, const char* bytes, size_t size, size_t* count) {
    BIO_clear_retry_flags(bio);
    *count = Of(bio).Send({bytes, size});
    if (*count > 0) return 1;
    Of(bio).stopped_by_socket_ = true;
    BIO_set_retry_write(bio);
    return 0;
  }

  static long Control(BIO* /*bio*/, int command, long /*number*/, void* /*pointer*/) {
    return command == BIO_CTRL_FLUSH ? 1 : 0;
  }

  static int OfferKey(SSL* ssl, const EVP_MD* /*hash*/, const unsigned char** identity,
                      size_t* size, SSL_SESSION** session) {
    const TlsKey& key = Of(ssl).key_;
    *identity = reinterpret_cast<const unsigned char*>(key.identity.data());
    *size = key.identity.size();
    *session = NewSession(ssl, key);
    return *session != nullptr ? 1 : 0;
  }

  // With no key the handshake goes on by the server's certificate, or fails if it has none.
  static int FindKey(SSL* ssl, const unsigned char* identity, size_t size, SSL_SESSION** session) {
    TlsSession& self = Of(ssl);
    self.key_ = self.find_key_({reinterpret_cast<const char*>(identity), size}).value_or(TlsKey{});
    *session = self.key_.identity.empty() ? nullptr : NewSession(ssl, self.key_);
    return 1;
  }

  static int RefuseCertificate(X509_STORE_CTX* store, void* /*unused*/) {
    void* ssl = X509_STORE_CTX_get_ex_data(store, SSL_get_ex_data_X509_STORE_CTX_idx());
    Of(static_cast<SSL*>(ssl)).saw_certificate_ = true;
    X509_STORE_CTX_set_error(store, X509_V_ERR_CERT_REJECTED);
    return 0;
  }

  static BIO_METHOD* NewMethod() {
    BIO_METHOD* method = BIO_meth_new(BIO_TYPE_SOURCE_SINK, "leasekv socket");
    if (method == nullptr) return nullptr;
    BIO_meth_set_read_ex(method, Read);
    BIO_meth_set_write_ex(method, Write);
    BIO_meth_set_ctrl(method, Control);
    return method;
  }

  // For connections on which only a pre-shared key will do.
  static SSL_CTX* NewContext() {
    TlsContext owned = NewTlsContext(TLS1_3_VERSION, kSuites);
    SSL_CTX* context = owned.get();
    if (context == nullptr) return nullptr;
    SSL_CTX_clear_options(context, SSL_OP_ENABLE_MIDDLEBOX_COMPAT);
    SSL_CTX_set_cert_verify_callback(context, RefuseCertificate, nullptr);
    return owned.release();
  }
};

void TlsSession::FreeSsl::operator()(ssl_st* ssl) const {
  const OpenSslCall call;
  SSL_free(ssl);
}

Result<std::unique_ptr<TlsSession>> TlsSession::Connect(int socket, TlsKey key,
                                                        uint64_t records_per_key) {
  std::unique_ptr<TlsSession> self(new TlsSession(socket, records_per_key));
  self->key_ = std::move(key);
  LEASEKV_RETURN_IF_ERROR(self->Start(nullptr));
  return self;
}

Result<std::unique_ptr<TlsSession>> TlsSession::Accept(int socket, TlsOffer offer) {
  std::unique_ptr<TlsSession> self(new TlsSession(socket, kRecordsPerKey));
  self->is_server_ = true;
  self->has_certificate_ = offer.certificate.has_value();
  self->find_key_ = std::move(offer.find_key);
  LEASEKV_RETURN_IF_ERROR(self->Start(offer.certificate ? offer.certificate->context() : nullptr));
  return self;
}

Status TlsSession::Start(ssl_ctx_st* certificate_context) {
  const OpenSslCall call;
  // These two are never freed, because a connection may outlive the static objects.
  static SSL_CTX* const key_context = Callbacks::NewContext();
  static const BIO_METHOD* const method = Callbacks::NewMethod();
  SSL_CTX* context = has_certificate_ ? certificate_context : key_context;
  if (context != nullptr && method != nullptr) ssl_.reset(SSL_new(context));
  SSL* ssl = ssl_.get();
  BIO* bio = ssl != nullptr && SSL_set_app_data(ssl, this) == 1 ? BIO_new(method) : nullptr;
  if (bio == nullptr) return CannotStartTls();
  BIO_set_data(bio, this);
  BIO_set_init(bio, 1);
  SSL_set_bio(ssl, bio, bio);
  if (is_server_) {
    if (find_key_) SSL_set_psk_find_session_callback(ssl, Callbacks::FindKey);
    SSL_set_accept_state(ssl);
  } else {
    SSL_set_psk_use_session_callback(ssl, Callbacks::OfferKey);
    SSL_set_verify(ssl, SSL_VERIFY_PEER, nullptr);
    SSL_set_connect_state(ssl);
  }
  return {};
}

bool TlsSession::Handshake() {
  if (established_ || !status_.ok()) return established_;
  const OpenSslCall call;
  stopped_by_socket_ = false;
  if (SSL_do_handshake(ssl_.get()) != 1) {
    if (!stopped_by_socket_) Fail(HandshakeFailure());
    return false;
  }
  // OpenSSL counts a handshake on a pre-shared key as the reuse of a session.
  const bool proved_key = SSL_session_reused(ssl_.get()) == 1 && !key_.identity.empty();
  // A client may name a key, which takes no secret, and then go on by the certificate.
  if (has_certificate_ && !proved_key) key_ = {};
  established_ = proved_key || has_certificate_;
  if (!established_) Fail(HandshakeFailure());
  std::string().swap(first_reply_);
  return established_;
}

Status TlsSession::HandshakeFailure() const {
  const std::string reason = TakeOpenSslError();
  if (has_certificate_ && key_.identity.empty()) {
    return Error(Code::kProtocolError, "the TLS handshake failed (", reason,
                 "); check that the client trusts the certificate, and has TLS 1.2 or 1.3");
  }
  if (is_server_) {
    return Error(Code::kPermissionDenied, "the client did not prove a token of this server (TLS: ",
                 key_.identity.empty() ? "no known key was offered" : reason, ")");
  }
  if (!clear_reply().empty()) {
    return Error(Code::kProtocolError,
                 "the server did not answer in TLS; check that it is leasekv, and the port");
  }
  if (saw_certificate_) {
    return Error(Code::kPermissionDenied,
                 "the server showed a certificate and did not prove the token; check the address, "
                 "and that no proxy ends TLS on the way");
  }
  return Error(Code::kPermissionDenied, "the token is wrong (TLS: ", reason,
               "); give the client the one in the server's --auth_token_file");
}

std::string_view TlsSession::clear_reply() const {
  return StartsWithTlsRecord(first_reply_) ? std::string_view() : first_reply_;
}

size_t TlsSession::Read(std::span<char> space, ReadMode mode) {
  mode_ = mode;
  drained_ = false;
  size_t filled = 0;
  for (size_t count = 0; filled < space.size(); filled += count) {
    stopped_by_socket_ = false;
    if (SSL_read_ex(ssl_.get(), &space[filled], space.size() - filled, &count) != 1) {
      NoteStop();
      break;
    }
    bytes_without_data_ = 0;
    if (mode_ == ReadMode::kBlocking) mode_ = ReadMode::kUntilShort;
    if (drained_ && SSL_has_pending(ssl_.get()) == 0) return filled + count;
  }
  return filled;
}

size_t TlsSession::Write(std::string_view bytes) {
  size_t taken = 0;
  for (size_t count = 0; taken < bytes.size(); taken += count) {
    stopped_by_socket_ = false;
    if (SSL_write_ex(ssl_.get(), &bytes[taken], bytes.size() - taken, &count) != 1) {
      NoteStop();
      break;
    }
    ReplaceKeyIfDue();
  }
  return taken;
}

// OpenSSL reads nothing until a key update is sent, so update only when the socket has room.
void TlsSession::ReplaceKeyIfDue() {
  pollfd room{socket_, POLLOUT, 0};
  if (++records_sent_ < records_per_key_ || !PollFor({&room, 1}, 0ns)) return;
  records_sent_ = 0;
  if (SSL_version(ssl_.get()) < TLS1_3_VERSION) return;  // It has no key updates.
  const OpenSslCall call;
  if (SSL_key_update(ssl_.get(), SSL_KEY_UPDATE_NOT_REQUESTED) == 1) SSL_do_handshake(ssl_.get());
}

void TlsSession::EndOutput() {
  const OpenSslCall call;
  if (established_ && status_.ok()) SSL_shutdown(ssl_.get());
}

// SSL_get_error is of no use here, since it would count errors that the user's program has left.
void TlsSession::NoteStop() {
  if (stopped_by_socket_) return;
  const std::string reason = TakeOpenSslError();
  if ((SSL_get_shutdown(ssl_.get()) & SSL_RECEIVED_SHUTDOWN) != 0) {
    ended_ = true;
  } else {
    Fail(Error(Code::kUnavailable, "the connection's bytes were changed on the way (TLS: ", reason,
               "); check the network"));
  }
}

// An end with no closing alert counts as a normal end: every protocol detects a truncated message.
size_t TlsSession::Receive(std::span<char> space) {
  if (bytes_without_data_ > kMaxBytesWithoutData) {
    Fail(Error(Code::kProtocolError, "the peer sends TLS records that carry no data"));
    return 0;
  }
  if (drained_) return 0;
  const bool blocks = mode_ == ReadMode::kBlocking;
  if (blocks) mode_ = ReadMode::kUntilShort;
  const ssize_t got = recv(socket_, space.data(), space.size(), blocks ? 0 : MSG_DONTWAIT);
  if (got < 0 && errno != EAGAIN && errno != EINTR) Fail(SystemError("receive"));
  ended_ |= got == 0;
  const size_t count = std::max<ssize_t>(got, 0);
  drained_ = mode_ == ReadMode::kUntilShort && count < space.size();
  bytes_without_data_ += count;
  if (!established_ && !is_server_)
    first_reply_.append(space.data(), std::min(count, kMaxClearReplyBytes - first_reply_.size()));
  return count;
}

size_t TlsSession::Send(std::string_view bytes) {
  const ssize_t sent = send(socket_, bytes.data(), bytes.size(), MSG_NOSIGNAL | MSG_DONTWAIT);
  if (sent < 0 && errno != EAGAIN) Fail(SystemError("send"));
  wants_room_ = sent < 0;
  return std::max<ssize_t>(sent, 0);
}

void TlsSession::Fail(Status why) {
  if (status_.ok()) status_ = std::move(why);
}

}  // namespace leasekv
