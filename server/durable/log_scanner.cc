#include "server/durable/log_scanner.h"

#include <array>

#include "common/text.h"
#include "server/durable/stored_format.h"

namespace leasekv::server {
namespace {

// A block holds fragments: a u32 checksum, a u16 size, a type, and that many bytes of a batch.
constexpr size_t kFragmentHeadBytes = 7;
enum FragmentType : uint8_t { kWholeBatch = 1, kFirstPart = 2, kMiddlePart = 3, kLastPart = 4 };

// CRC-32C, rotated and offset as RocksDB does. RocksDB does not export its implementation.
uint32_t FragmentChecksum(std::string_view bytes) {
  static constexpr auto kTable = [] {
    std::array<uint32_t, 256> table{};
    for (uint32_t byte = 0; byte < table.size(); ++byte) {
      table[byte] = byte;
      for (int bit = 0; bit < 8; ++bit)
        table[byte] = table[byte] / 2 ^ table[byte] % 2 * 0x82f63b78;
    }
    return table;
  }();
  uint32_t crc = UINT32_MAX;
  for (const char byte : bytes) crc = crc >> 8 ^ kTable[(crc ^ static_cast<uint8_t>(byte)) & 0xff];
  return std::rotr(~crc, 15) + 0xa282ead8;
}

// The clock is always its batch's last entry: a tag byte, then a length-prefixed key and value.
bool EndsWithTheClock(std::string_view bytes) {
  constexpr size_t kValueBytes = sizeof(stored::ClockReading);
  static_assert(stored::kClockKey.size() == 5 && kValueBytes == 16);
  return bytes.size() > kValueBytes &&
         bytes.substr(0, bytes.size() - kValueBytes)
             .ends_with(StrCat("\x01\x05", stored::kClockKey, "\x10"));
}

}  // namespace

void LogScanner::Scan(std::string_view block) {
  while (block.size() >= kFragmentHeadBytes) {
    const uint32_t checksum = *Take<uint32_t>(block);
    const size_t size = *Take<uint16_t>(block);
    if (size >= block.size()) return;
    const std::string_view checked = block.substr(0, 1 + size);
    block.remove_prefix(checked.size());
    const auto type = static_cast<uint8_t>(checked.front());
    if (type != kMiddlePart && FragmentChecksum(checked) == checksum) Note(type, checked.substr(1));
  }
}

void LogScanner::Note(uint8_t type, std::string_view payload) {
  if (type == kWholeBatch || type == kFirstPart) {
    std::string_view head = payload;
    const uint64_t first = Take<uint64_t>(head).value_or(0);
    if (first <= replayed_) return;
    past_replayed_ = true;
    found_proof_ |= synced_ == Synced::kEveryBatch ? first - replayed_ > 1 : past_a_lost_clock_;
  }
  if (type == kWholeBatch || type == kLastPart)
    past_a_lost_clock_ |= past_replayed_ && EndsWithTheClock(payload);
}

}  // namespace leasekv::server
