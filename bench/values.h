#pragma once

#include <cstdint>
#include <span>
#include <string_view>

// A value describes itself, so a reader can check it whichever process wrote it. It opens with
// the write's stamp (8 bytes, or half of a value under 16 bytes). The rest follows from the key,
// that stamp and the length.

namespace leasekv::bench {

void FillValue(std::string_view key, uint64_t stamp, std::span<char> value);

// Whether FillValue made all of `value`, for this key and in one write.
bool ValueIsIntact(std::string_view key, std::string_view value);

}  // namespace leasekv::bench
