#include "common/huge_pages.h"

#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>

#include <algorithm>
#include <functional>

#include "common/clock.h"
#include "common/units.h"

namespace leasekv {
namespace {

constexpr int kCollapse = 25;  // MADV_COLLAPSE, which older C libraries lack.
constexpr Duration kInterval = 250ms;
// A thread that touches a huge page blocks while it is merged, which takes too long at 512 MiB.
constexpr size_t kMostBytesMergedInUse = 32 * kMiB;
// How far past a value the pages are made: so many times its size, within the limit.
constexpr size_t kValuesAhead = 32;
constexpr size_t kMostBytesAhead = 64 * kMiB;

bool Merge(char* huge_page) { return madvise(huge_page, HugePageBytes(), kCollapse) == 0; }

}  // namespace

HugePager::HugePager(const SharedMemory& memory)
    : memory_(memory), merged_(memory.mapping.size() / HugePageBytes()) {}

// A number that changes whenever more of the memory is used. A file whose room has been reserved
// has all its blocks from the start, so then page faults must tell.
int64_t HugePager::Growth() const {
  struct stat info {};
  fstat(memory_.file.get(), &info);
  if (info.st_blocks * S_BLKSIZE < info.st_size) return info.st_blocks;
  rusage usage{};
  getrusage(RUSAGE_SELF, &usage);
  return usage.ru_minflt;
}

void HugePager::MergeWhatIsUsed(const std::stop_token& stop) {
  if (const int64_t growth = Growth(); std::exchange(growth_seen_, growth) == growth) return;
  std::vector<unsigned char> present(HugePageBytes() / PageBytes());
  for (size_t i = 0; i < merged_.size() && !stop.stop_requested(); ++i) {
    char* start = memory_.mapping.data() + i * HugePageBytes();
    if (merged_[i] || mincore(start, HugePageBytes(), present.data()) != 0) continue;
    const size_t used =
        std::count_if(present.begin(), present.end(), [](int page) { return page & 1; });
    if (used < present.size() * 7 / 8) continue;
    // A page that was busy may be merged next time. Any other refusal would only be repeated.
    merged_[i] = Merge(start) || errno != EAGAIN;
    if (!merged_[i]) growth_seen_ = 0;
  }
}

// Returns false if the host has refused for good.
bool HugePager::Populate(size_t page) {
  char* start = memory_.mapping.data() + page * HugePageBytes();
  // The kernel does not merge a range with no page in it, so fault one in.
  madvise(start, 1, MADV_POPULATE_WRITE);
  merged_[page] = Merge(start);
  return merged_[page] || errno == EAGAIN;
}

void HugePager::MergeAll() {
  for (size_t page = 0; page < merged_.size() && Populate(page);) ++page;
  merged_.clear();
}

void HugePager::Follow() {
  if (merged_.empty() || HugePageBytes() > kMostBytesMergedInUse) return;
  const std::lock_guard lock(mutex_);
  expected_.resize(merged_.size());
  thread_ = std::jthread(std::bind_front(&HugePager::Run, this));
}

void HugePager::Expect(std::span<const char> bytes) {
  const size_t offset = bytes.data() - memory_.mapping.data();
  const size_t end = offset + bytes.size() + std::min(kValuesAhead * bytes.size(), kMostBytesAhead);
  const std::lock_guard lock(mutex_);
  for (size_t page = offset / HugePageBytes();
       page <= end / HugePageBytes() && page < expected_.size(); ++page) {
    if (expected_[page]) continue;
    expected_[page] = true;
    to_populate_.push_back(page);
  }
  if (!to_populate_.empty()) wakeup_.notify_one();
}

void HugePager::Run(const std::stop_token& stop) {
  pthread_setname_np(pthread_self(), "leasekv-pages");
  while (!stop.stop_requested()) {
    std::unique_lock lock(mutex_);
    if (!wakeup_.wait_for(lock, stop, kInterval, [this] { return !to_populate_.empty(); })) {
      lock.unlock();
      MergeWhatIsUsed(stop);
      continue;
    }
    const size_t page = to_populate_.front();
    to_populate_.pop_front();
    lock.unlock();
    // Even small pages come sooner if one call makes them all.
    if (!merged_[page] && !Populate(page))
      madvise(memory_.mapping.data() + page * HugePageBytes(), HugePageBytes(),
              MADV_POPULATE_WRITE);
  }
}

}  // namespace leasekv
