#include "common/transport/tls_certificate.h"

#include <fcntl.h>
#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/ssl.h>
#include <unistd.h>

#include <vector>

#include "common/fd.h"
#include "common/files.h"
#include "common/transport/openssl_call.h"
#include "common/transport/tls_context.h"
#include "common/units.h"

namespace leasekv {
namespace {

using OwnedBio = std::unique_ptr<BIO, void (*)(BIO*)>;
using OwnedX509 = std::unique_ptr<X509, void (*)(X509*)>;
using OwnedPrivateKey = std::unique_ptr<EVP_PKEY, void (*)(EVP_PKEY*)>;

constexpr size_t kMaxPemBytes = kMiB;

// In the server's order. A token's pre-shared key works only with SHA-256, so those come first.
constexpr const char* kTls13Suites =
    "TLS_AES_128_GCM_SHA256:TLS_CHACHA20_POLY1305_SHA256:TLS_AES_256_GCM_SHA384";
constexpr const char* kTls12Suites = "ECDHE+AES128+AESGCM:ECDHE+CHACHA20:ECDHE+AESGCM";

template <typename... Parts>
Status BadPemFile(const TlsCertificate::File& file, const Parts&... parts) {
  return Error(Code::kInvalidArgument, file.label, ": ", Quote(file.path), ": ", parts...);
}

Result<std::string> ReadPemFile(const TlsCertificate::File& file) {
  const Fd opened(open(file.path.c_str(), O_RDONLY | O_CLOEXEC));
  if (!opened.valid()) {
    const int error = errno;
    return BadPemFile(file, SystemError("open", error).message(),
                      error == EACCES ? StrCat("; let the server's user (uid ", geteuid(),
                                               ") read it, and enter the folders above it")
                                      : "; check the path");
  }
  Result<std::string> text = ReadUpTo(opened.get(), kMaxPemBytes);
  if (!text.ok()) return BadPemFile(file, text.status().message(), "; name a PEM file");
  if (text->size() > kMaxPemBytes) return BadPemFile(file, "larger than 1MiB; name a PEM file");
  return text;
}

OwnedBio BioOver(std::string_view text) {
  return {BIO_new_mem_buf(text.data(), static_cast<int>(text.size())), BIO_free_all};
}

// Without a callback, OpenSSL would ask on the terminal.
int GiveNoPassphrase(char* /*space*/, int /*size*/, int /*writes*/, void* was_asked) {
  *static_cast<bool*>(was_asked) = true;
  return -1;
}

Result<std::vector<OwnedX509>> ParseChain(const TlsCertificate::File& file, std::string_view text) {
  const OwnedBio bio = BioOver(text);
  if (!bio) return CannotStartTls();
  std::vector<OwnedX509> chain;
  bool is_encrypted = false;
  while (OwnedX509 next{PEM_read_bio_X509_AUX(bio.get(), nullptr, GiveNoPassphrase, &is_encrypted),
                        X509_free})
    chain.push_back(std::move(next));
  const bool is_at_end = ERR_GET_REASON(ERR_peek_last_error()) == PEM_R_NO_START_LINE;
  const std::string reason = TakeOpenSslError();
  if (!is_at_end) {
    return BadPemFile(file, "certificate ", chain.size() + 1, " is damaged (", reason,
                      "); copy the file again");
  }
  if (!chain.empty()) return chain;
  return BadPemFile(file,
                    "it has no certificate in PEM; name the file that has BEGIN CERTIFICATE, or "
                    "convert one with: openssl x509 -inform DER -in FILE -out NEW_FILE");
}

Result<OwnedPrivateKey> ParsePrivateKey(const TlsCertificate::File& file, std::string_view text) {
  const OwnedBio bio = BioOver(text);
  if (!bio) return CannotStartTls();
  bool is_encrypted = false;
  OwnedPrivateKey key(PEM_read_bio_PrivateKey(bio.get(), nullptr, GiveNoPassphrase, &is_encrypted),
                      EVP_PKEY_free);
  if (key) return key;
  return BadPemFile(file,
                    is_encrypted ? "the key is encrypted, and the server takes no passphrase; "
                                   "decrypt it"
                                 : "it has no whole private key in PEM; name the file that has "
                                   "PRIVATE KEY, or convert one",
                    " with: openssl pkey -in FILE -out NEW_FILE");
}

TlsContext NewCertificateContext() {
  TlsContext context = NewTlsContext(TLS1_2_VERSION, kTls13Suites);
  if (context && SSL_CTX_set_cipher_list(context.get(), kTls12Suites) != 1) context.reset();
  if (!context) return context;
  SSL_CTX_set_options(context.get(), SSL_OP_CIPHER_SERVER_PREFERENCE);
  SSL_CTX_set_verify(context.get(), SSL_VERIFY_NONE, nullptr);
  return context;
}

bool UseChain(SSL_CTX* context, const std::vector<OwnedX509>& chain, EVP_PKEY* key) {
  bool used = SSL_CTX_use_certificate(context, chain.front().get()) == 1 &&
              SSL_CTX_use_PrivateKey(context, key) == 1;
  for (size_t i = 1; used && i < chain.size(); ++i)
    used = SSL_CTX_add1_chain_cert(context, chain[i].get()) == 1;
  return used;
}

std::string DescribeCertificate(const X509* certificate) {
  const OwnedBio bio(BIO_new(BIO_s_mem()), BIO_free_all);
  if (!bio) return {};
  BIO_puts(bio.get(), "\"");
  X509_NAME_print_ex(bio.get(), X509_get_subject_name(certificate), 0, XN_FLAG_RFC2253);
  BIO_puts(bio.get(), "\", valid from ");
  ASN1_TIME_print(bio.get(), X509_get0_notBefore(certificate));
  BIO_puts(bio.get(), " to ");
  ASN1_TIME_print(bio.get(), X509_get0_notAfter(certificate));
  std::string text(BIO_ctrl_pending(bio.get()), '\0');
  BIO_read(bio.get(), text.data(), static_cast<int>(text.size()));
  return text;
}

}  // namespace

Result<TlsCertificate> TlsCertificate::Load(const File& chain_file, const File& key_file) {
  LEASEKV_ASSIGN_OR_RETURN(const std::string chain_text, ReadPemFile(chain_file));
  LEASEKV_ASSIGN_OR_RETURN(const std::string key_text, ReadPemFile(key_file));
  const OpenSslCall call;
  LEASEKV_ASSIGN_OR_RETURN(const std::vector<OwnedX509> chain, ParseChain(chain_file, chain_text));
  LEASEKV_ASSIGN_OR_RETURN(const OwnedPrivateKey key, ParsePrivateKey(key_file, key_text));
  const X509* own = chain.front().get();
  if (X509_check_private_key(own, key.get()) != 1) {
    return BadPemFile(key_file, "the key does not match the first certificate in ",
                      Quote(chain_file.path),
                      "; name that certificate's key, and put the server's own certificate before "
                      "those of its issuers");
  }
  TlsContext context = NewCertificateContext();
  if (!context) return CannotStartTls();
  if (!UseChain(context.get(), chain, key.get())) {
    return BadPemFile(chain_file, "OpenSSL will not use it (", TakeOpenSslError(),
                      "); get a certificate that is signed with SHA-256, for an EC key or an RSA "
                      "key of at least 2048 bits");
  }
  TlsCertificate self;
  self.context_ = std::move(context);
  self.description_ = DescribeCertificate(own);
  self.was_current_ = X509_cmp_current_time(X509_get0_notBefore(own)) < 0 &&
                      X509_cmp_current_time(X509_get0_notAfter(own)) > 0;
  return self;
}

}  // namespace leasekv
