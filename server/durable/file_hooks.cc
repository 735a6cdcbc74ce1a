#include "server/durable/file_hooks.h"

#include <rocksdb/file_system.h>

#include "server/durable/zeroed_log.h"

namespace leasekv::server {
namespace {

using rocksdb::IODebugContext;
using rocksdb::IOOptions;
using rocksdb::IOStatus;

class HookedReader final : public rocksdb::FSSequentialFileOwnerWrapper {
 public:
  HookedReader(std::unique_ptr<rocksdb::FSSequentialFile> file, const FileHooks& hooks,
               uint64_t readable_bytes)
      : FSSequentialFileOwnerWrapper(std::move(file)), hooks_(hooks), left_(readable_bytes) {}

  IOStatus Read(size_t size, const IOOptions& options, rocksdb::Slice* result, char* scratch,
                IODebugContext* debug) override {
    IOStatus read =
        target()->Read(std::min<uint64_t>(size, left_), options, result, scratch, debug);
    if (!read.ok()) return read;
    left_ -= result->size();
    if (hooks_.on_read) hooks_.on_read();
    return read;
  }

 private:
  const FileHooks& hooks_;
  uint64_t left_;
};

class LimitedWriter final : public rocksdb::FSWritableFileOwnerWrapper {
 public:
  LimitedWriter(std::unique_ptr<rocksdb::FSWritableFile> file, const FileHooks& hooks)
      : FSWritableFileOwnerWrapper(std::move(file)), hooks_(hooks) {}

  IOStatus Append(const rocksdb::Slice& data, const IOOptions& options,
                  IODebugContext* debug) override {
    if (!hooks_.may_append(data.size())) return IOStatus::NoSpace("the rest is kept for deletes");
    return target()->Append(data, options, debug);
  }
  IOStatus Append(const rocksdb::Slice& data, const IOOptions& options,
                  const rocksdb::DataVerificationInfo& /*checksum*/,
                  IODebugContext* debug) override {
    return Append(data, options, debug);
  }

 private:
  const FileHooks& hooks_;
};

class HookedFiles final : public rocksdb::FileSystemWrapper {
 public:
  HookedFiles(rocksdb::Env& env, FileHooks hooks)
      : FileSystemWrapper(env.GetFileSystem()), hooks_(std::move(hooks)) {}

  const char* Name() const override { return "leasekv.Files"; }

  IOStatus NewSequentialFile(const std::string& path, const rocksdb::FileOptions& options,
                             std::unique_ptr<rocksdb::FSSequentialFile>* file,
                             IODebugContext* debug) override {
    IOStatus status = target()->NewSequentialFile(path, options, file, debug);
    if (!status.ok()) return status;
    *file = std::make_unique<HookedReader>(
        std::move(*file), hooks_, hooks_.readable_bytes ? hooks_.readable_bytes(path) : UINT64_MAX);
    return status;
  }

  IOStatus NewWritableFile(const std::string& path, const rocksdb::FileOptions& options,
                           std::unique_ptr<rocksdb::FSWritableFile>* file,
                           IODebugContext* debug) override {
    if (hooks_.zeroes_logs && path.ends_with(".log"))
      return NewZeroedLog(path, options, file, debug);
    if (!hooks_.is_limited || !hooks_.is_limited())
      return target()->NewWritableFile(path, options, file, debug);
    rocksdb::FileOptions limited = options;
    limited.allow_fallocate = false;  // Preallocation would bypass `may_append`.
    IOStatus status = target()->NewWritableFile(path, limited, file, debug);
    if (status.ok()) *file = std::make_unique<LimitedWriter>(std::move(*file), hooks_);
    return status;
  }

 private:
  IOStatus NewZeroedLog(const std::string& path, const rocksdb::FileOptions& options,
                        std::unique_ptr<rocksdb::FSWritableFile>* file, IODebugContext* debug) {
    std::unique_ptr<rocksdb::FSRandomRWFile> same_file;
    IOStatus status = target()->NewWritableFile(path, options, file, debug);
    if (status.ok()) status = target()->NewRandomRWFile(path, options, &same_file, debug);
    if (status.ok()) *file = ZeroedAhead(std::move(*file), std::move(same_file));
    return status;
  }

  const FileHooks hooks_;
};

}  // namespace

std::unique_ptr<rocksdb::Env> WithHooks(rocksdb::Env& env, FileHooks hooks) {
  return rocksdb::NewCompositeEnv(std::make_shared<HookedFiles>(env, std::move(hooks)));
}

}  // namespace leasekv::server
