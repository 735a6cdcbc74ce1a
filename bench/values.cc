#include "bench/values.h"

#include <algorithm>
#include <cstring>

#include "common/hash.h"

namespace leasekv::bench {
namespace {

constexpr size_t kWord = sizeof(uint64_t);

// A value's words increase by an odd step. So no word repeats, and making or checking a value is as
// fast as copying it.
constexpr uint64_t kStep = 0x9e3779b97f4a7c15;

size_t StampBytes(size_t value_bytes) { return std::min(kWord, value_bytes / 2); }

uint64_t FirstWord(std::string_view key, std::string_view value) {
  return Hash(value.substr(0, StampBytes(value.size())), Hash(key, value.size()));
}

}  // namespace

void FillValue(std::string_view key, uint64_t stamp, std::span<char> value) {
  if (value.empty()) return;
  size_t at = StampBytes(value.size());
  std::memcpy(value.data(), &stamp, at);
  uint64_t word = FirstWord(key, {value.data(), value.size()});
  for (; at + kWord <= value.size(); at += kWord, word += kStep) {
    std::memcpy(value.data() + at, &word, kWord);
  }
  for (; at < value.size(); ++at, word >>= 8) value[at] = static_cast<char>(word);
}

bool ValueIsIntact(std::string_view key, std::string_view value) {
  size_t at = StampBytes(value.size());
  uint64_t word = FirstWord(key, value);
  uint64_t differences = 0;
  for (; at + kWord <= value.size(); at += kWord, word += kStep) {
    uint64_t found = 0;
    std::memcpy(&found, value.data() + at, kWord);
    differences |= found ^ word;
  }
  for (; at < value.size(); ++at, word >>= 8) differences |= (value[at] ^ word) & 0xff;
  return differences == 0;
}

}  // namespace leasekv::bench
