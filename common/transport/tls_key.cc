#include "common/transport/tls_key.h"

#include <openssl/hmac.h>

#include <span>

#include "common/transport/openssl_call.h"

namespace leasekv {
namespace {

using Digest = decltype(TlsKey::secret);

constexpr size_t kIdentityBytes = 16;

bool Derive(std::string_view label, std::string_view token, Digest& digest) {
  return HMAC(EVP_sha256(), label.data(), static_cast<int>(label.size()),
              reinterpret_cast<const unsigned char*>(token.data()), token.size(), digest.data(),
              nullptr) != nullptr;
}

}  // namespace

Result<TlsKey> TlsKey::For(std::string_view token) {
  const OpenSslCall call;
  TlsKey key;
  Digest name{};
  if (!Derive("leasekv key", token, key.secret) || !Derive("leasekv identity", token, name))
    return CannotStartTls();
  constexpr std::string_view kHexDigits = "0123456789abcdef";
  for (const unsigned char byte : std::span(name).first(kIdentityBytes))
    key.identity += {kHexDigits[byte / 16], kHexDigits[byte % 16]};
  return key;
}

}  // namespace leasekv
