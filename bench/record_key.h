#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cstdint>
#include <cstring>
#include <string_view>

namespace leasekv::bench {

// YCSB's hash of a number: FNV-1a over its eight bytes, then the magnitude as a signed number.
inline uint64_t YcsbHash(uint64_t number) {
  uint64_t hash = 0xcbf29ce484222325;
  for (int shift = 0; shift < 64; shift += 8) {
    hash = (hash ^ ((number >> shift) & 0xff)) * 0x100000001b3;
  }
  return std::min(hash, 0 - hash);
}

struct KeyFormat {
  bool hashed = true;
  uint64_t min_digits = 1;  // From 1 to RecordKey::kMaxDigits.
};

// The key that YCSB gives a record: "user" and the record's number, or its hash, in decimal.
class RecordKey {
 public:
  static constexpr size_t kMaxDigits = 24;

  void Assign(uint64_t record, const KeyFormat& format) {
    constexpr uint64_t kWordBase = 100'000'000;
    const uint64_t number = format.hashed ? YcsbHash(record) : record;
    const uint64_t upper = number / kWordBase;
    const uint64_t high = EightDigits(upper / kWordBase);
    const uint64_t middle = EightDigits(upper % kWordBase);
    const uint64_t low = EightDigits(number % kWordBase);
    Store(0, high);
    Store(1, middle);
    Store(2, low);

    const size_t zero_bits = high != 0     ? std::countr_zero(high)
                             : middle != 0 ? 64 + std::countr_zero(middle)
                                           : 128 + std::countr_zero(low);
    start_ = std::min<size_t>(zero_bits / 8, kMaxDigits - format.min_digits);
    std::memcpy(&text_[start_], kPrefix.data(), kPrefix.size());
  }

  std::string_view view() const { return {text_.data() + start_, text_.size() - start_}; }

 private:
  static constexpr std::string_view kPrefix = "user";
  static_assert(std::endian::native == std::endian::little);

  // One digit a byte, the most significant first in memory. Each step divides all the lanes of
  // the word at once, by multiplying with a reciprocal.
  static uint64_t EightDigits(uint64_t number) {
    const uint64_t fours = (number / 10'000) | ((number % 10'000) << 32);
    const uint64_t hundreds = ((fours * 10'486) >> 20) & 0x0000007f0000007f;
    const uint64_t twos = hundreds | ((fours - 100 * hundreds) << 16);
    const uint64_t tens = ((twos * 103) >> 10) & 0x000f000f000f000f;
    return tens | ((twos - 10 * tens) << 8);
  }

  void Store(size_t word, uint64_t digits) {
    const uint64_t ascii = digits | 0x3030303030303030;
    std::memcpy(&text_[kPrefix.size() + word * sizeof(ascii)], &ascii, sizeof(ascii));
  }

  std::array<char, kPrefix.size() + kMaxDigits> text_{};  // The key is its end.
  uint32_t start_ = 0;
};

}  // namespace leasekv::bench
