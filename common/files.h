#pragma once

#include <cstddef>
#include <string>
#include <vector>

#include "common/result.h"

namespace leasekv {

// Reads to the end, but stops early once it has more than `limit` bytes. So a result that is longer
// than `limit` means that the input is too long.
Result<std::string> ReadUpTo(int fd, size_t limit);

// Reads a UTF-8 settings file of up to 1 MiB. The result has no byte order mark, and its lines end
// in "\n" even if the file's end in CRLF or CR.
Result<std::string> ReadTextFile(const std::string& path);

// The one or two tokens in a file, without the white space around them. No path gives none.
Result<std::vector<std::string>> ReadTokens(const std::string& path);

// The first token in a file, or an empty string if `path` is empty.
Result<std::string> ReadTokenFile(const std::string& path);

}  // namespace leasekv
