#include "server/durable/zeroed_log.h"

#include <string>

#include "common/units.h"

namespace leasekv::server {
namespace {

using rocksdb::IODebugContext;
using rocksdb::IOOptions;
using rocksdb::IOStatus;

constexpr uint64_t kStepBytes = 256 * kKiB;
// With larger appends, writing everything twice costs more than the journal does.
constexpr uint64_t kLargestAppendBytes = 32 * kKiB;

class ZeroedLog final : public rocksdb::FSWritableFileOwnerWrapper {
 public:
  ZeroedLog(std::unique_ptr<rocksdb::FSWritableFile> log,
            std::unique_ptr<rocksdb::FSRandomRWFile> same_file)
      : FSWritableFileOwnerWrapper(std::move(log)), same_file_(std::move(same_file)) {}

  // The zeros go along with an append that makes the file grow anyway. If they fail, later syncs
  // are only slower.
  IOStatus Append(const rocksdb::Slice& data, const IOOptions& options,
                  IODebugContext* debug) override {
    IOStatus appended = target()->Append(data, options, debug);
    end_ += data.size();
    if (appended.ok() && end_ > zeroed_to_ && data.size() <= kLargestAppendBytes) {
      same_file_->Write(end_, std::string(kStepBytes, '\0'), options, debug).PermitUncheckedError();
      zeroed_to_ = end_ + kStepBytes;
    }
    return appended;
  }
  IOStatus Append(const rocksdb::Slice& data, const IOOptions& options,
                  const rocksdb::DataVerificationInfo& /*checksum*/,
                  IODebugContext* debug) override {
    return Append(data, options, debug);
  }

 private:
  const std::unique_ptr<rocksdb::FSRandomRWFile> same_file_;
  uint64_t end_ = 0;
  uint64_t zeroed_to_ = 0;
};

}  // namespace

std::unique_ptr<rocksdb::FSWritableFile> ZeroedAhead(
    std::unique_ptr<rocksdb::FSWritableFile> log,
    std::unique_ptr<rocksdb::FSRandomRWFile> same_file) {
  return std::make_unique<ZeroedLog>(std::move(log), std::move(same_file));
}

}  // namespace leasekv::server
