#include "server/net/clear_refusal.h"

#include "common/result.h"

namespace leasekv::server {
namespace {

// In memcached's binary protocol. A client matches a response by its opcode and its opaque field.
std::string BinaryClearRefusal(std::string_view request) {
  constexpr size_t kHeaderBytes = 24;
  constexpr size_t kOpcodeAt = 1;
  constexpr size_t kStatusLowByteAt = 7;
  constexpr size_t kBodySizeLowByteAt = 11;
  constexpr size_t kOpaqueAt = 12;
  constexpr size_t kOpaqueBytes = 4;
  constexpr char kAuthenticationError = 0x20;
  static_assert(kNeedsTls.size() < 128);

  std::string asked(request);
  asked.resize(kHeaderBytes);
  std::string header(kHeaderBytes, '\0');
  header[0] = '\x81';
  header[kOpcodeAt] = asked[kOpcodeAt];
  header[kStatusLowByteAt] = kAuthenticationError;
  header[kBodySizeLowByteAt] = static_cast<char>(kNeedsTls.size());
  asked.copy(&header[kOpaqueAt], kOpaqueBytes, kOpaqueAt);
  return StrCat(header, kNeedsTls);
}

}  // namespace

// memcached's commands are in lower case. Redis's clients send arrays, or words in upper case.
std::string ClearRefusalFor(std::string_view first_bytes) {
  if (first_bytes.starts_with('\x80')) return BinaryClearRefusal(first_bytes);
  const bool is_memcached = !first_bytes.empty() && first_bytes[0] >= 'a' && first_bytes[0] <= 'z';
  return StrCat(is_memcached ? "CLIENT_ERROR " : "-ERR ", kNeedsTls, "\r\n");
}

}  // namespace leasekv::server
