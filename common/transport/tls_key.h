#pragma once

#include <array>
#include <functional>
#include <optional>
#include <string>
#include <string_view>

#include "common/result.h"

namespace leasekv {

// The TLS pre-shared key that is derived from a token, as docs/protocol.md describes.
struct TlsKey {
  static Result<TlsKey> For(std::string_view token);

  std::string identity;  // Sent in clear, so that a server with several keys can pick one.
  std::array<unsigned char, 32> secret{};
};

using FindTlsKey = std::function<std::optional<TlsKey>(std::string_view identity)>;

}  // namespace leasekv
