#include "common/transport/tls_context.h"

#include <openssl/ssl.h>

namespace leasekv {

// Sets every option that matters, since the system's configuration can change the defaults.
TlsContext NewTlsContext(int oldest_version, const char* suites) {
  TlsContext owned(SSL_CTX_new(TLS_method()), SSL_CTX_free);
  SSL_CTX* context = owned.get();
  if (context == nullptr || SSL_CTX_set_min_proto_version(context, oldest_version) != 1 ||
      SSL_CTX_set_max_proto_version(context, TLS1_3_VERSION) != 1 ||
      SSL_CTX_set_ciphersuites(context, suites) != 1) {
    owned.reset();
    return owned;
  }
  SSL_CTX_clear_options(context, SSL_OP_ALLOW_NO_DHE_KEX);
  // No session is ever resumed, so one that OpenSSL calls reused has proved a pre-shared key.
  SSL_CTX_set_options(context, SSL_OP_NO_TICKET | SSL_OP_NO_RENEGOTIATION | SSL_OP_NO_COMPRESSION);
  SSL_CTX_set_num_tickets(context, 0);
  SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
  SSL_CTX_set_max_early_data(context, 0);
  SSL_CTX_set_mode(context, SSL_MODE_ENABLE_PARTIAL_WRITE | SSL_MODE_ACCEPT_MOVING_WRITE_BUFFER |
                                SSL_MODE_AUTO_RETRY);
  // Without this, a record's header and its body take a system call each.
  SSL_CTX_set_read_ahead(context, 1);
  return owned;
}

}  // namespace leasekv
