#include "server/net/memcached/login.h"

#include "server/net/memcached/words.h"

namespace leasekv::server::memcached {
namespace {

constexpr size_t kMaxLoginLineBytes = 2 * kKiB;
static_assert(kMaxCredentialBytes > proto::kMaxTokenBytes);

// The flags and the expiry mean nothing.
std::optional<uint32_t> SizeOfCredentials(std::string_view line, std::string_view& key) {
  if (line.ends_with('\r')) line.remove_suffix(1);
  if (TakeWord(line) != "set") return std::nullopt;
  key = TakeWord(line);
  for (int skipped = 0; skipped < 2; ++skipped) TakeWord(line);
  uint32_t size = 0;
  return ReadNumber(TakeWord(line), size) ? std::optional(size) : std::nullopt;
}

}  // namespace

std::optional<std::string_view> PasswordOfPlain(std::string_view message) {
  for (int names = 0; names < 2; ++names) {
    const size_t end = message.find('\0');
    if (end == std::string_view::npos) return std::nullopt;
    message.remove_prefix(end + 1);
  }
  return message;
}

std::optional<Login> ParseLogin(std::string_view input) {
  const size_t end = input.substr(0, kMaxLoginLineBytes).find('\n');
  if (end == std::string_view::npos) {
    if (input.size() < kMaxLoginLineBytes) return std::nullopt;
    return Login{.error = kUnauthenticated};
  }
  std::string_view key;
  const std::optional<uint32_t> size = SizeOfCredentials(input.substr(0, end), key);
  if (!size) return Login{.bytes = end + 1, .error = kUnauthenticated};
  if (*size > kMaxCredentialBytes) return Login{.error = kLoginTooLong};

  const size_t bytes = end + 1 + *size + 2;
  if (input.size() < bytes) return std::nullopt;
  if (!input.substr(0, bytes).ends_with("\r\n"))
    return Login{.bytes = bytes, .error = "CLIENT_ERROR bad command line termination"};
  const std::string_view credentials = input.substr(end + 1, *size);
  const size_t space = credentials.find(' ');
  if (space == std::string_view::npos)
    return Login{.bytes = bytes, .error = "CLIENT_ERROR bad authentication token format"};
  return Login{.bytes = bytes, .key = key, .password = credentials.substr(space + 1)};
}

}  // namespace leasekv::server::memcached
