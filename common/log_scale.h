#pragma once

#include <bit>
#include <cstdint>

namespace leasekv {

// Encodes a wide range of integers in few codes, as floating point does: exactly below
// 2^(kPrecisionBits + 1), and within one part in 2^kPrecisionBits above. Order is kept.
template <int kPrecisionBits>
struct LogScale {
  static constexpr uint32_t Floor(uint64_t value) {
    const int shift = static_cast<int>(std::bit_width(value >> (kPrecisionBits + 1)));
    return (shift << kPrecisionBits) + static_cast<uint32_t>(value >> shift);
  }

  static constexpr uint32_t Ceil(uint64_t value) { return value == 0 ? 0 : Floor(value - 1) + 1; }

  static constexpr uint64_t Value(uint32_t code) {
    const uint32_t octave = code >> kPrecisionBits;
    const uint32_t shift = octave == 0 ? 0 : octave - 1;
    return uint64_t{code - (shift << kPrecisionBits)} << shift;
  }
};

}  // namespace leasekv
