// Linked into the programs of a ThreadSanitizer build.
//
// Debian's RocksDB is not built for TSan, which sees its calls of memcmp, delete and the like, but
// not the atomics that order them. A suppression cannot say "RocksDB made both accesses": it
// matches any frame of either stack, and so would hide a race in one of leasekv's callbacks too.

#include <dlfcn.h>

#include <array>
#include <cstddef>
#include <cstring>

extern "C" {
int __tsan_get_report_data(const void* report, const char** kind, int* count, int* stacks,
                           int* accesses, int* locations, int* mutexes, int* threads,
                           int* unique_threads, void** sleep_frames, size_t frame_count);
int __tsan_get_report_mop(const void* report, size_t number, int* thread, void** address, int* size,
                          int* is_write, int* is_atomic, void** frames, size_t frame_count);
int __tsan_get_report_loc(const void* report, size_t number, const char** kind, void** address,
                          size_t* start, size_t* size, int* thread, int* fd, int* suppressable,
                          void** frames, size_t frame_count);
}

namespace {

using Stack = std::array<void*, 8>;

// Whether the innermost frame outside TSan and the standard library is RocksDB's.
bool IsRocksDbs(const Stack& stack) {
  for (void* frame : stack) {
    Dl_info place{};
    if (dladdr(frame, &place) == 0) break;
    const auto is_in = [&](const char* library) {
      return std::strstr(place.dli_fname, library) != nullptr;
    };
    if (!is_in("/libtsan.so") && !is_in("/libstdc++.so")) return is_in("/librocksdb.so");
  }
  return false;
}

bool IsWithinRocksDb(const void* report) {
  Stack later{};
  Stack earlier{};
  Stack sleep{};
  const char* kind = nullptr;
  int accesses = 0;
  int locations = 0;
  int number = 0;
  size_t size = 0;
  void* address = nullptr;
  __tsan_get_report_data(report, &kind, &number, &number, &accesses, &locations, &number, &number,
                         &number, sleep.data(), sleep.size());
  if (std::strcmp(kind, "data-race") != 0 || accesses != 2) return false;
  __tsan_get_report_mop(report, 0, &number, &address, &number, &number, &number, later.data(),
                        later.size());
  __tsan_get_report_mop(report, 1, &number, &address, &number, &number, &number, earlier.data(),
                        earlier.size());
  // If TSan has forgotten the earlier access, it counts as made by whoever allocated the memory.
  if (earlier.front() == nullptr && locations > 0) {
    __tsan_get_report_loc(report, 0, &kind, &address, &size, &size, &number, &number, &number,
                          earlier.data(), earlier.size());
  }
  return IsRocksDbs(later) && IsRocksDbs(earlier);
}

}  // namespace

namespace __tsan {

class ReportDesc;

// Replaces the runtime's own. It returns whether to drop the report.
bool OnReport(const ReportDesc* report, bool is_suppressed) {
  return is_suppressed || IsWithinRocksDb(report);
}

}  // namespace __tsan
