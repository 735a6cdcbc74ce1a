#include "common/huge_pages.h"

#include <sys/mman.h>
#include <sys/stat.h>

#include <algorithm>
#include <condition_variable>
#include <mutex>

#include "common/clock.h"
#include "common/units.h"

namespace leasekv {
namespace {

constexpr int kCollapse = 25;  // MADV_COLLAPSE, which older C libraries lack.
constexpr Duration kInterval = 250ms;
// A thread that touches a huge page blocks while it is merged, which takes too long at 512 MiB.
constexpr size_t kMostBytesMergedInUse = 32 * kMiB;

bool Merge(char* huge_page) { return madvise(huge_page, HugePageBytes(), kCollapse) == 0; }

}  // namespace

HugePager::HugePager(const SharedMemory& memory)
    : memory_(memory), merged_(memory.mapping.size() / HugePageBytes()) {}

void HugePager::MergeWhatIsUsed(const std::stop_token& stop) {
  struct stat info {};
  if (fstat(memory_.file.get(), &info) != 0 || info.st_blocks == blocks_seen_) return;
  blocks_seen_ = info.st_blocks;
  std::vector<unsigned char> present(HugePageBytes() / PageBytes());
  for (size_t i = 0; i < merged_.size() && !stop.stop_requested(); ++i) {
    char* start = memory_.mapping.data() + i * HugePageBytes();
    if (merged_[i] || mincore(start, HugePageBytes(), present.data()) != 0) continue;
    const size_t used =
        std::count_if(present.begin(), present.end(), [](int page) { return page & 1; });
    if (used < present.size() * 7 / 8) continue;
    // A page that was busy may be merged next time. Any other refusal would only be repeated.
    merged_[i] = Merge(start) || errno != EAGAIN;
    if (!merged_[i]) blocks_seen_ = 0;
  }
}

void HugePager::MergeAll() {
  for (size_t i = 0; i < merged_.size(); ++i) {
    char* start = memory_.mapping.data() + i * HugePageBytes();
    // The kernel does not merge a range with no page in it, so fault one in.
    madvise(start, 1, MADV_POPULATE_WRITE);
    if (!Merge(start) && errno != EAGAIN) break;
  }
  merged_.clear();
}

void HugePager::Follow() {
  if (merged_.empty() || HugePageBytes() > kMostBytesMergedInUse) return;
  thread_ = std::jthread([this](const std::stop_token& stop) {
    pthread_setname_np(pthread_self(), "leasekv-pages");
    std::mutex mutex;
    std::unique_lock lock(mutex);
    std::condition_variable_any sleep;
    while (!sleep.wait_for(lock, stop, kInterval, [&] { return stop.stop_requested(); })) {
      MergeWhatIsUsed(stop);
    }
  });
}

}  // namespace leasekv
