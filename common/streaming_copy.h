#pragma once

#include "common/bytes.h"
#include "common/prefetch.h"

#ifdef __SSE2__
#include <emmintrin.h>
#endif

namespace leasekv {

// CopyTo, for a destination that is not in the CPU's cache and will not be read soon. An ordinary
// store first loads the line that it overwrites, which halves the rate. memcpy avoids that only for
// copies of many megabytes, and a large value arrives in small parts.
inline void StreamingCopy(char* out, std::string_view bytes) {
#ifdef __SSE2__
  const std::string_view first = bytes.substr(0, -reinterpret_cast<uintptr_t>(out) % kCacheLine);
  out = CopyTo(out, first);
  bytes.remove_prefix(first.size());
  for (; bytes.size() >= kCacheLine; bytes.remove_prefix(kCacheLine), out += kCacheLine) {
    for (size_t at = 0; at < kCacheLine; at += sizeof(__m128i)) {
      _mm_stream_si128(reinterpret_cast<__m128i*>(out + at),
                       _mm_loadu_si128(reinterpret_cast<const __m128i*>(bytes.data() + at)));
    }
  }
  _mm_sfence();  // Nothing else orders these stores before later ones.
#endif
  CopyTo(out, bytes);
}

}  // namespace leasekv
