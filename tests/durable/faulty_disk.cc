#include "tests/durable/faulty_disk.h"

#include <fstream>
#include <sstream>

#include "common/clock.h"

namespace leasekv {
namespace {

using rocksdb::IODebugContext;
using rocksdb::IOOptions;
using rocksdb::IOStatus;
using rocksdb::Slice;

IOStatus Broken() { return IOStatus::IOError("Input/output error"); }

void WaitWhile(const std::atomic<bool>& hold, FaultyDisk& disk) {
  if (!hold) return;
  ++disk.held;
  while (hold) SystemClock().SleepFor(1ms);
  --disk.held;
}

class Reader final : public rocksdb::FSRandomAccessFileOwnerWrapper {
 public:
  Reader(std::unique_ptr<rocksdb::FSRandomAccessFile> file, FaultyDisk& disk, bool is_blob)
      : FSRandomAccessFileOwnerWrapper(std::move(file)), disk_(disk), is_blob_(is_blob) {}

  IOStatus Read(uint64_t offset, size_t size, const IOOptions& options, Slice* result,
                char* scratch, IODebugContext* debug) const override {
    WaitWhile(disk_.hold_reads, disk_);
    if (is_blob_) disk_.blob_bytes_read += size;
    return disk_.reads_fail ? Broken()
                            : target()->Read(offset, size, options, result, scratch, debug);
  }

 private:
  FaultyDisk& disk_;
  const bool is_blob_;
};

void Scramble(std::string& bytes, size_t begin, size_t end, Random& random) {
  const bool zeros = random.Below(2) == 0;
  for (size_t i = begin; i < end; ++i) bytes[i] = zeros ? '\0' : static_cast<char>(random.Next());
}

void TearTail(std::string& bytes, size_t synced, size_t end, Random& random) {
  constexpr size_t kPage = 4096;
  const size_t unsynced = std::min(end, bytes.size()) - synced;
  if (unsynced == 0) return;
  const size_t place = synced + random.Below(unsynced);
  const size_t page = std::max(synced, place / kPage * kPage);
  switch (random.Below(6)) {
    case 0:
      return bytes.resize(synced);
    case 1:
      return bytes.resize(place);
    case 2:
      return Scramble(bytes, page, bytes.size(), random);
    case 3:
      return Scramble(bytes, page, std::min(bytes.size(), (page / kPage + 1) * kPage), random);
    default:
      return;
  }
}

}  // namespace

std::string ContentOf(const std::filesystem::path& file) {
  return (std::ostringstream() << std::ifstream(file, std::ios::binary).rdbuf()).str();
}

class FaultyDisk::Writer final : public rocksdb::FSWritableFileOwnerWrapper {
 public:
  Writer(std::unique_ptr<rocksdb::FSWritableFile> file, FaultyDisk& disk,
         std::shared_ptr<File> state)
      : FSWritableFileOwnerWrapper(std::move(file)), disk_(disk), state_(std::move(state)) {}

  IOStatus Append(const Slice& data, const IOOptions& options, IODebugContext* debug) override {
    if (disk_.appends_fail) return Broken();
    const bool too_much = disk_.used_bytes_ + data.size() > disk_.capacity;
    if (too_much) ++disk_.overflows;
    if (disk_.full) Store({data.data(), data.size() / 2}, options, debug).PermitUncheckedError();
    if (disk_.full || too_much) return IOStatus::NoSpace("While appending");
    if (!disk_.keeps_unsynced_bytes) return Store(data, options, debug);
    unsynced_.append(data.data(), data.size());
    return IOStatus::OK();
  }
  IOStatus Append(const Slice& data, const IOOptions& options,
                  const rocksdb::DataVerificationInfo& /*checksum*/,
                  IODebugContext* debug) override {
    return Append(data, options, debug);
  }

  // RocksDB passes a log to the thread that closes it through atomics, which TSan cannot see. The
  // lock shows it that a write's last use of this object comes before Close.
  IOStatus Flush(const IOOptions& options, IODebugContext* debug) override {
    const std::lock_guard lock(disk_.mutex_);
    return target()->Flush(options, debug);
  }

  IOStatus Sync(const IOOptions& options, IODebugContext* debug) override {
    WaitWhile(disk_.hold_syncs, disk_);
    if (disk_.syncs_fail) return Broken();
    IOStatus status = Store(std::exchange(unsynced_, {}), options, debug);
    if (status.ok()) status = target()->Sync(options, debug);
    const std::lock_guard lock(disk_.mutex_);
    state_->synced_bytes = state_->bytes;
    state_->overwritten.clear();
    return status;
  }
  IOStatus Fsync(const IOOptions& options, IODebugContext* debug) override {
    return Sync(options, debug);
  }

  IOStatus Close(const IOOptions& options, IODebugContext* debug) override {
    const IOStatus appended = Store(std::exchange(unsynced_, {}), options, debug);
    return appended.ok() ? target()->Close(options, debug) : appended;
  }

 private:
  IOStatus Store(const Slice& data, const IOOptions& options, IODebugContext* debug) {
    const std::lock_guard lock(disk_.mutex_);
    state_->bytes += data.size();
    disk_.used_bytes_ += data.size();
    disk_.bytes_written += data.size();
    return target()->Append(data, options, debug);
  }

  FaultyDisk& disk_;
  const std::shared_ptr<File> state_;
  std::string unsynced_;
};

class FaultyDisk::Overwriter final : public rocksdb::FSRandomRWFileOwnerWrapper {
 public:
  Overwriter(std::unique_ptr<rocksdb::FSRandomRWFile> file, FaultyDisk& disk,
             std::shared_ptr<File> state)
      : FSRandomRWFileOwnerWrapper(std::move(file)), disk_(disk), state_(std::move(state)) {}

  IOStatus Write(uint64_t offset, const Slice& data, const IOOptions& options,
                 IODebugContext* debug) override {
    if (disk_.overwrites_fail) return Broken();
    const std::lock_guard lock(disk_.mutex_);
    std::string old(data.size(), '\0');
    Slice read;
    target()->Read(offset, old.size(), options, &read, old.data(), debug).PermitUncheckedError();
    state_->overwritten.emplace(offset, old);
    return target()->Write(offset, data, options, debug);
  }

  IOStatus Sync(const IOOptions& options, IODebugContext* debug) override {
    if (disk_.syncs_fail) return Broken();
    IOStatus status = target()->Sync(options, debug);
    const std::lock_guard lock(disk_.mutex_);
    state_->overwritten.clear();
    return status;
  }

 private:
  FaultyDisk& disk_;
  const std::shared_ptr<File> state_;
};

class FaultyDisk::Files final : public rocksdb::FileSystemWrapper {
 public:
  explicit Files(FaultyDisk& disk) : FileSystemWrapper(FileSystem::Default()), disk_(disk) {}

  const char* Name() const override { return "FaultyDisk"; }

  IOStatus GetFreeSpace(const std::string& /*path*/, const IOOptions& /*options*/, uint64_t* bytes,
                        IODebugContext* /*debug*/) override {
    const uint64_t used = disk_.used_bytes_;
    *bytes = std::min(disk_.free_bytes.load(), std::max(disk_.capacity.load(), used) - used);
    return IOStatus::OK();
  }

  IOStatus NewWritableFile(const std::string& path, const rocksdb::FileOptions& options,
                           std::unique_ptr<rocksdb::FSWritableFile>* file,
                           IODebugContext* debug) override {
    const std::lock_guard lock(disk_.mutex_);
    IOStatus status = target()->NewWritableFile(path, options, file, debug);
    if (!status.ok()) return status;
    Forget(path);
    *file = std::make_unique<Writer>(std::move(*file), disk_, StateOf(path));
    return status;
  }

  IOStatus NewRandomRWFile(const std::string& path, const rocksdb::FileOptions& options,
                           std::unique_ptr<rocksdb::FSRandomRWFile>* file,
                           IODebugContext* debug) override {
    const std::lock_guard lock(disk_.mutex_);
    IOStatus status = target()->NewRandomRWFile(path, options, file, debug);
    if (status.ok()) *file = std::make_unique<Overwriter>(std::move(*file), disk_, StateOf(path));
    return status;
  }

  IOStatus NewRandomAccessFile(const std::string& path, const rocksdb::FileOptions& options,
                               std::unique_ptr<rocksdb::FSRandomAccessFile>* file,
                               IODebugContext* debug) override {
    IOStatus status = target()->NewRandomAccessFile(path, options, file, debug);
    if (status.ok())
      *file = std::make_unique<Reader>(std::move(*file), disk_, path.ends_with(".blob"));
    return status;
  }

  IOStatus DeleteFile(const std::string& path, const IOOptions& options,
                      IODebugContext* debug) override {
    const std::lock_guard lock(disk_.mutex_);
    Forget(path);
    return target()->DeleteFile(path, options, debug);
  }

  IOStatus RenameFile(const std::string& from, const std::string& to, const IOOptions& options,
                      IODebugContext* debug) override {
    const std::lock_guard lock(disk_.mutex_);
    Forget(to);
    if (auto moved = disk_.files_.extract(from)) disk_.files_[to] = moved.mapped();
    return target()->RenameFile(from, to, options, debug);
  }

 private:
  std::shared_ptr<File> StateOf(const std::string& path) {
    return disk_.files_.emplace(path, std::make_shared<File>()).first->second;
  }
  void Forget(const std::string& path) {
    if (const auto gone = disk_.files_.extract(path)) disk_.used_bytes_ -= gone.mapped()->bytes;
    if (disk_.used_bytes_ < disk_.low_mark && disk_.written_at_low_mark == 0)
      disk_.written_at_low_mark = disk_.bytes_written.load();
  }

  FaultyDisk& disk_;
};

FaultyDisk::FaultyDisk() : env_(rocksdb::NewCompositeEnv(std::make_shared<Files>(*this))) {}

void FaultyDisk::CopyAfterPowerCut(const std::filesystem::path& from,
                                   const std::filesystem::path& to, Random& random) {
  const std::lock_guard lock(mutex_);
  for (const auto& entry : std::filesystem::recursive_directory_iterator(from)) {
    const std::filesystem::path copy = to / entry.path().lexically_relative(from);
    if (entry.is_directory()) {
      create_directory(copy);
      continue;
    }
    std::string bytes = ContentOf(entry.path());
    if (const auto known = files_.find(entry.path()); known != files_.end()) {
      const File& file = *known->second;
      // A log has zeros after its end, which are as unsynced as what is appended over them.
      for (const auto& [offset, old] : file.overwritten) {
        if (random.Below(2) == 0) bytes.replace(offset, old.size(), old);
        if (random.Below(4) == 0) Scramble(bytes, offset, offset + old.size(), random);
      }
      if (file.synced_bytes < file.bytes) {
        if (file.synced_bytes == 0 && random.Below(8) == 0) continue;
        TearTail(bytes, file.synced_bytes, file.bytes, random);
      }
    }
    std::ofstream(copy, std::ios::binary) << bytes;
  }
}

}  // namespace leasekv
