#pragma once

// Base64 as in RFC 4648: the standard alphabet, with padding. Link leasekv_cluster to use it.

#include <optional>
#include <string>
#include <string_view>

namespace leasekv {

std::string EncodeBase64(std::string_view bytes);

// Returns nothing if the length is not a multiple of four, if a character is outside the alphabet
// (white space is), or if there is padding anywhere but at the end.
std::optional<std::string> DecodeBase64(std::string_view text);

}  // namespace leasekv
