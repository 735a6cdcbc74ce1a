#include "tests/durable/faulty_disk.h"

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

class Writer final : public rocksdb::FSWritableFileOwnerWrapper {
 public:
  Writer(std::unique_ptr<rocksdb::FSWritableFile> file, FaultyDisk& disk)
      : FSWritableFileOwnerWrapper(std::move(file)), disk_(disk) {}

  IOStatus Append(const Slice& data, const IOOptions& options, IODebugContext* debug) override {
    if (disk_.appends_fail) return Broken();
    if (disk_.full) {
      target()->Append({data.data(), data.size() / 2}, options, debug).PermitUncheckedError();
      return IOStatus::NoSpace("While appending");
    }
    if (!disk_.keeps_unsynced_bytes) return target()->Append(data, options, debug);
    unsynced_.append(data.data(), data.size());
    return IOStatus::OK();
  }
  IOStatus Append(const Slice& data, const IOOptions& options,
                  const rocksdb::DataVerificationInfo& /*checksum*/,
                  IODebugContext* debug) override {
    return Append(data, options, debug);
  }

  IOStatus Sync(const IOOptions& options, IODebugContext* debug) override {
    WaitWhile(disk_.hold_syncs, disk_);
    if (disk_.syncs_fail) return Broken();
    const IOStatus appended = target()->Append(std::exchange(unsynced_, {}), options, debug);
    return appended.ok() ? target()->Sync(options, debug) : appended;
  }
  IOStatus Fsync(const IOOptions& options, IODebugContext* debug) override {
    return Sync(options, debug);
  }

  IOStatus Close(const IOOptions& options, IODebugContext* debug) override {
    const IOStatus appended = target()->Append(std::exchange(unsynced_, {}), options, debug);
    return appended.ok() ? target()->Close(options, debug) : appended;
  }

 private:
  FaultyDisk& disk_;
  std::string unsynced_;
};

class Reader final : public rocksdb::FSRandomAccessFileOwnerWrapper {
 public:
  Reader(std::unique_ptr<rocksdb::FSRandomAccessFile> file, FaultyDisk& disk)
      : FSRandomAccessFileOwnerWrapper(std::move(file)), disk_(disk) {}

  IOStatus Read(uint64_t offset, size_t size, const IOOptions& options, Slice* result,
                char* scratch, IODebugContext* debug) const override {
    WaitWhile(disk_.hold_reads, disk_);
    return disk_.reads_fail ? Broken()
                            : target()->Read(offset, size, options, result, scratch, debug);
  }

 private:
  FaultyDisk& disk_;
};

class Files final : public rocksdb::FileSystemWrapper {
 public:
  explicit Files(FaultyDisk& disk) : FileSystemWrapper(FileSystem::Default()), disk_(disk) {}

  const char* Name() const override { return "FaultyDisk"; }

  IOStatus GetFreeSpace(const std::string& /*path*/, const IOOptions& /*options*/, uint64_t* bytes,
                        IODebugContext* /*debug*/) override {
    *bytes = disk_.free_bytes;
    return IOStatus::OK();
  }

  IOStatus NewWritableFile(const std::string& path, const rocksdb::FileOptions& options,
                           std::unique_ptr<rocksdb::FSWritableFile>* file,
                           IODebugContext* debug) override {
    IOStatus status = target()->NewWritableFile(path, options, file, debug);
    if (status.ok()) *file = std::make_unique<Writer>(std::move(*file), disk_);
    return status;
  }

  IOStatus NewRandomAccessFile(const std::string& path, const rocksdb::FileOptions& options,
                               std::unique_ptr<rocksdb::FSRandomAccessFile>* file,
                               IODebugContext* debug) override {
    IOStatus status = target()->NewRandomAccessFile(path, options, file, debug);
    if (status.ok()) *file = std::make_unique<Reader>(std::move(*file), disk_);
    return status;
  }

 private:
  FaultyDisk& disk_;
};

}  // namespace

FaultyDisk::FaultyDisk() : env_(rocksdb::NewCompositeEnv(std::make_shared<Files>(*this))) {}

}  // namespace leasekv
