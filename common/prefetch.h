#pragma once

#include <algorithm>
#include <cstdint>
#include <span>

namespace leasekv {

inline constexpr size_t kCacheLine = 64;

// About as many cache misses as a core can have in flight. The hardware prefetches the rest.
inline constexpr size_t kMostPrefetchBytes = 16 * kCacheLine;

// To write a line, a core must also take it from every other core that holds it.
enum class Intent { kRead, kWrite };

template <Intent kIntent>
void PrefetchLine(const char* byte) {
#ifdef __x86_64__
  // The builtin emits a read prefetch unless the build targets newer CPUs. Old CPUs skip this.
  if (kIntent == Intent::kWrite) {
    asm volatile("prefetchw (%0)" : : "r"(byte));
    return;
  }
#endif
  __builtin_prefetch(byte, kIntent == Intent::kWrite);
  asm volatile("");  // Or GCC drops a caller that does nothing else, as having no effect.
}

// Prefetches the first cache lines of `bytes` together, so that their misses overlap.
template <Intent kIntent = Intent::kRead>
void Prefetch(std::span<const char> bytes) {
  const size_t skew = reinterpret_cast<uintptr_t>(bytes.data()) % kCacheLine;
  const size_t end = skew + std::min(bytes.size(), kMostPrefetchBytes);
  for (size_t at = 0; at < end; at += kCacheLine) PrefetchLine<kIntent>(bytes.data() - skew + at);
}

}  // namespace leasekv
