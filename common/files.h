#pragma once

#include <cstddef>
#include <string>
#include <vector>

#include "common/result.h"

namespace leasekv {

// Reads to the end, or until more than `limit` bytes have come, which the caller can then tell.
Result<std::string> ReadUpTo(int fd, size_t limit);

// A settings file of up to 1 MiB, however an editor saved it: the result is UTF-8 with no byte
// order mark, and its lines end in "\n".
Result<std::string> ReadTextFile(const std::string& path);

// The one or two tokens in a file, without the white space around them. No path gives none.
Result<std::vector<std::string>> ReadTokens(const std::string& path);

// The first of them, or an empty one.
Result<std::string> ReadTokenFile(const std::string& path);

}  // namespace leasekv
