#pragma once

#include <optional>
#include <string_view>

#include "common/units.h"

namespace leasekv::server::memcached {

inline constexpr std::string_view kUnauthenticated = "CLIENT_ERROR unauthenticated";
inline constexpr std::string_view kLoginFailed = "CLIENT_ERROR authentication failure";
inline constexpr std::string_view kLoginNotFromHere =
    "CLIENT_ERROR the server has a token, and a login would send it in clear; connect over "
    "loopback, or with TLS after giving the server --tls_cert_file";
inline constexpr std::string_view kNoTokenHere =
    "CLIENT_ERROR the server has no --tls_cert_file and no token, so no TLS";
inline constexpr std::string_view kLoginTooLong = "CLIENT_ERROR auth token too long";
inline constexpr std::string_view kSaslNeeded =
    "CLIENT_ERROR log in by SASL PLAIN, with any user name and the server's token as the password";

// The binary protocol has a status in place of the first word.
constexpr std::string_view WithoutClientError(std::string_view line) {
  return line.substr(line.find(' ') + 1);
}

inline constexpr size_t kMaxCredentialBytes = 4 * kKiB;
inline constexpr std::string_view kPlain = "PLAIN";

// The message of that SASL mechanism is two names, each ended by a NUL, and the password.
std::optional<std::string_view> PasswordOfPlain(std::string_view message);

// A command from a client that has not logged in. A login is a `set` of "USER PASSWORD".
struct Login {
  size_t bytes = 0;  // What it takes of the input. Zero if the input cannot be read on from there.
  std::string_view error;  // The reply, unless it is a login.
  std::string_view key;
  std::string_view password;
};

// Gives nothing while the command is incomplete, which it never is in 8 KiB.
std::optional<Login> ParseLogin(std::string_view input);

}  // namespace leasekv::server::memcached
