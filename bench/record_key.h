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
  constexpr uint64_t kPrime = 0x100000001b3;
  uint64_t hash = 0xcbf29ce484222325;
  const auto take_byte = [&](int index, uint64_t multiplier) {
    hash = (hash ^ ((number >> (8 * index)) & 0xff)) * multiplier;
  };
  for (int index = 0; index < 4; ++index) take_byte(index, kPrime);
  if (number >> 40 == 0) {
    take_byte(4, kPrime * kPrime * kPrime * kPrime);  // The three zero bytes only multiply.
  } else {
    for (int index = 4; index < 8; ++index) take_byte(index, kPrime);
  }
  return std::min(hash, 0 - hash);
}

struct KeyFormat {
  uint64_t NumberOf(uint64_t record) const { return hashed ? YcsbHash(record) : record; }

  bool hashed = true;
  uint64_t min_digits = 1;  // From 1 to RecordKey::kMaxDigits.
};

// The key that YCSB gives a record: "user" and KeyFormat::NumberOf the record, in decimal.
class RecordKey {
 public:
  static constexpr size_t kMaxDigits = 24;

  void Assign(uint64_t number, uint64_t min_digits) {
    constexpr uint64_t kWordBase = 100'000'000;
    const uint64_t upper = number / kWordBase;
    const uint64_t top = number / (kWordBase * kWordBase);
    const uint64_t high = Digits(Words{top << 32, 0})[0];
    const Words rest = Digits(Words{Fours(upper - top * kWordBase), Fours(number % kWordBase)});
    Store(0, high);
    Store(1, rest[0]);
    Store(2, rest[1]);

    const size_t zero_bits = high != 0      ? std::countr_zero(high)
                             : rest[0] != 0 ? 64 + std::countr_zero(rest[0])
                                            : 128 + std::countr_zero(rest[1]);
    start_ = std::min<size_t>(zero_bits / 8, kMaxDigits - min_digits);
    std::memcpy(&text_[start_], kPrefix.data(), kPrefix.size());
  }

  std::string_view view() const { return {text_.data() + start_, text_.size() - start_}; }

 private:
  using Words = uint64_t __attribute__((vector_size(16)));
  using Shorts = uint16_t __attribute__((vector_size(16)));
  static_assert(std::endian::native == std::endian::little);

  static constexpr std::string_view kPrefix = "user";

  // Splits eight digits into two numbers of four, one in each half of a word.
  static uint64_t Fours(uint32_t number) {
    return (number / 10'000) | (uint64_t{number % 10'000} << 32);
  }

  // Splits both halves in parallel until each byte is one digit, the most significant first.
  static Words Digits(Words words) {
    const auto fours = std::bit_cast<Shorts>(words);
    const Shorts twos =
        (fours / 100) | std::bit_cast<Shorts>(std::bit_cast<Words>(fours % 100) << 16);
    return std::bit_cast<Words>((twos / 10) | ((twos % 10) << 8));
  }

  void Store(size_t word, uint64_t digits) {
    const uint64_t ascii = digits | 0x3030303030303030;
    std::memcpy(&text_[kPrefix.size() + word * sizeof(ascii)], &ascii, sizeof(ascii));
  }

  std::array<char, kPrefix.size() + kMaxDigits> text_{};  // Right-aligned.
  uint32_t start_ = 0;
};

}  // namespace leasekv::bench
