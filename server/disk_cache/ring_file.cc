#include "server/disk_cache/ring_file.h"

#include <fcntl.h>
#include <glog/logging.h>

#include "common/bytes.h"
#include "common/clock.h"
#include "common/mapping.h"
#include "common/text.h"
#include "common/units.h"

namespace leasekv::server {
namespace {

constexpr size_t kSmallReaders = 8;
// Two such reads keep a disk busy. More would all end together, and leave it idle while the client
// takes them.
constexpr size_t kLargeReaders = 2;
constexpr size_t kLeastLargeBytes = kMiB;
constexpr uint64_t kMaxCopiedBytes = 16 * kMiB;
// Small values gather until they fill a segment, or for this long.
constexpr size_t kSegmentBytes = 256 * kKiB;
constexpr Duration kLongestGathering = 20ms;
// So that the write of a very large value is seen to make progress.
constexpr size_t kBytesPerWrite = 8 * kMiB;
constexpr size_t kLeastDirectBytes = 64 * kKiB;
constexpr size_t kDirectAlignment = 4 * kKiB;
// What was written so lately is likely to be in the page cache still, and not yet on the disk.
constexpr uint64_t kRecentBytes = 64 * kMiB;

}  // namespace

Result<std::unique_ptr<RingFile>> RingFile::Create(const std::filesystem::path& folder,
                                                   uint64_t size) {
  std::error_code ignored;  // Making the file then fails, and says why.
  create_directories(folder, ignored);
  std::string path = folder / "leasekv-cache-XXXXXX";
  Fd file(mkostemp(path.data(), O_CLOEXEC));
  // Not every file system allows this one.
  Fd direct_file(file.valid() ? open(path.c_str(), O_RDONLY | O_DIRECT | O_CLOEXEC) : -1);
  if (!file.valid() || unlink(path.c_str()) != 0)
    return SystemError(StrCat("make a file in ", Quote(folder.string())));
  // Asked for more, some file systems would fill up before they fail.
  if (const uint64_t available = space(folder, ignored).available; size > available) {
    return Error(Code::kInvalidArgument, Quote(folder.string()), " has ",
                 FormatSize(available / kMiB * kMiB), " free; lower --cache_dir_size");
  }
  if (fallocate(file.get(), 0, 0, static_cast<off_t>(size)) != 0 && errno != EOPNOTSUPP)
    return SystemError(StrCat("take ", FormatSize(size), " in ", Quote(folder.string())));
  return std::unique_ptr<RingFile>(new RingFile(std::move(file), std::move(direct_file), size));
}

RingFile::RingFile(Fd file, Fd direct_file, uint64_t size)
    : file_(std::move(file)),
      direct_file_(std::move(direct_file)),
      size_(size),
      writer_([this] { RunWriter(); }),
      readers_(std::in_place, "leasekv-load", kSmallReaders, SIZE_MAX),
      large_readers_(std::in_place, "leasekv-load", kLargeReaders, SIZE_MAX) {}

// A load may evict, and so append, until it has ended.
RingFile::~RingFile() {
  readers_.reset();
  large_readers_.reset();
  {
    const std::lock_guard lock(mutex_);
    stopping_ = true;
  }
  has_work_.notify_one();
  writer_.join();
}

std::optional<uint64_t> RingFile::AppendCopy(std::string_view bytes) {
  const std::lock_guard lock(mutex_);
  if (copied_bytes_ + bytes.size() > kMaxCopiedBytes) return std::nullopt;
  if (queue_.empty() || queue_.back().done || queue_.back().copies.size() >= kSegmentBytes) {
    queue_.emplace_back();
    has_work_.notify_one();
  }
  queue_.back().copies.append(bytes);
  copied_bytes_ += bytes.size();
  return end_.fetch_add(bytes.size());
}

uint64_t RingFile::Append(std::string_view bytes, Done done) {
  const std::lock_guard lock(mutex_);
  queue_.push_back({.borrowed = bytes, .done = std::move(done)});
  has_work_.notify_one();
  return end_.fetch_add(bytes.size());
}

void RingFile::RunWriter() {
  pthread_setname_np(pthread_self(), "leasekv-evict");
  std::unique_lock lock(mutex_);
  while (true) {
    has_work_.wait(lock, [this] { return stopping_ || !queue_.empty(); });
    if (queue_.empty()) return;
    has_work_.wait_for(lock, kLongestGathering, [this] {
      return stopping_ || is_urgent_ || queue_.size() > 1 || queue_.front().done;
    });
    const Segment segment = std::move(queue_.front());
    queue_.pop_front();
    is_urgent_ = is_urgent_ && !queue_.empty();
    lock.unlock();
    for (std::string_view rest = segment.done ? segment.borrowed : segment.copies; !rest.empty();) {
      const std::string_view part = rest.substr(0, kBytesPerWrite);
      Transfer(written_, std::span(part), pwrite);
      written_ += part.size();
      rest.remove_prefix(part.size());
    }
    if (segment.done) segment.done();
    lock.lock();
    copied_bytes_ -= segment.copies.size();
    has_written_.notify_all();
  }
}

void RingFile::Read(uint64_t position, std::span<char> into, Done done) {
  JobPool& pool = into.size() >= kLeastLargeBytes ? *large_readers_ : *readers_;
  pool.TryPost([=, this, done = std::move(done)] {
    AwaitWritten(position + into.size());
    const bool is_direct = into.size() >= kLeastDirectBytes && written_ - position > kRecentBytes;
    const size_t read = is_direct ? ReadDirect(position, into) : 0;
    Transfer(position + read, into.subspan(read), pread);
    done();
  });
}

// The kernel's read-ahead suits only one reader that goes forwards, and a chain lies backwards. So
// large values pass the page cache by. Returns how much it has read.
size_t RingFile::ReadDirect(uint64_t position, std::span<char> into) const {
  // A huge page is aligned, and one segment for the disk.
  thread_local const Result<Mapping> buffer = Mapping::Private(4 * kMiB);
  size_t filled = 0;
  while (buffer.ok() && direct_file_.valid() && filled < into.size()) {
    const uint64_t offset = (position + filled) % size_;
    const size_t before = offset % kDirectAlignment;
    const size_t wanted = std::min({into.size() - filled, size_ - offset, buffer->size() - before});
    const size_t length =
        (before + wanted + kDirectAlignment - 1) / kDirectAlignment * kDirectAlignment;
    if (pread(direct_file_.get(), buffer->data(), length, static_cast<off_t>(offset - before)) <
        static_cast<ssize_t>(before + wanted))
      break;
    CopyTo(into.data() + filled, {buffer->data() + before, wanted});
    filled += wanted;
  }
  return filled;
}

void RingFile::AwaitWritten(uint64_t position) {
  if (written_ >= position) return;
  std::unique_lock lock(mutex_);
  is_urgent_ = true;
  has_work_.notify_one();
  has_written_.wait(lock, [&] { return written_ >= position; });
}

template <typename Char, typename Move>
void RingFile::Transfer(uint64_t position, std::span<Char> bytes, Move move) {
  while (!bytes.empty()) {
    const uint64_t offset = position % size_;
    const ssize_t moved = move(file_.get(), bytes.data(), std::min(bytes.size(), size_ - offset),
                               static_cast<off_t>(offset));
    if (moved <= 0) {
      const Status failure = SystemError("use the file in --cache_dir", moved == 0 ? EIO : errno);
      LOG_EVERY_T(ERROR, 10) << failure.message();
      ++errors_;
      return;
    }
    position += moved;
    bytes = bytes.subspan(moved);
  }
}

}  // namespace leasekv::server
