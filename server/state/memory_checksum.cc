#include "server/state/memory_checksum.h"

#include <sys/mman.h>

#include <atomic>
#include <thread>
#include <vector>

#include "common/hash.h"
#include "common/units.h"

namespace leasekv::server {
namespace {

constexpr size_t kUnitBytes = 4 * kKiB;
constexpr size_t kPieceBytes = 16 * kMiB;
constexpr size_t kMostThreads = 16;

// The file's data, in pieces that start at whole pages.
std::vector<std::span<char>> PiecesOf(const SharedMemory& memory) {
  std::vector<std::span<char>> pieces;
  const int file = memory.file.get();
  for (off_t end = 0, start; (start = lseek(file, end, SEEK_DATA)) >= 0;) {
    const size_t page = PageBytes();
    end = static_cast<off_t>((lseek(file, start, SEEK_HOLE) + page - 1) / page * page);
    const size_t stop = std::min<size_t>(end, memory.mapping.size());
    for (size_t offset = start / page * page; offset < stop; offset += kPieceBytes)
      pieces.push_back(
          memory.mapping.bytes().subspan(offset, std::min(kPieceBytes, stop - offset)));
  }
  return pieces;
}

}  // namespace

uint64_t ChecksumOf(const SharedMemory& memory) {
  const std::vector<std::span<char>> pieces = PiecesOf(memory);
  const uint64_t hash_of_zeros = Hash(std::string(kUnitBytes, 0), /*seed=*/0);
  std::atomic<size_t> next = 0;
  std::atomic<uint64_t> total = 0;
  const auto work = [&] {
    for (size_t number; (number = next++) < pieces.size();) {
      const std::span<char> piece = pieces[number];
      madvise(piece.data(), piece.size(), MADV_POPULATE_READ);  // Faster than faults.
      uint64_t sum = 0;
      for (const char* unit = piece.data(); unit < piece.data() + piece.size();
           unit += kUnitBytes) {
        // Each place has its own odd factor, so that pages which swap places change the sum.
        const uint64_t factor = (unit - memory.mapping.data()) / kUnitBytes * 2 + 1;
        sum += (Hash({unit, kUnitBytes}, /*seed=*/0) - hash_of_zeros) * factor;
      }
      total += sum;
    }
  };
  const size_t threads =
      std::min({size_t{std::thread::hardware_concurrency()}, kMostThreads, pieces.size()});
  std::vector<std::jthread> helpers;
  while (helpers.size() + 1 < threads) helpers.emplace_back(work);
  work();
  helpers.clear();
  return total;
}

}  // namespace leasekv::server
