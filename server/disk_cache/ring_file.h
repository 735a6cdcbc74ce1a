#pragma once

#include <atomic>
#include <deque>
#include <filesystem>
#include <memory>
#include <string>

#include "common/fd.h"
#include "common/result.h"
#include "server/engine/cache_device.h"
#include "server/job_pool.h"

namespace leasekv::server {

// The disk cache's file. It has no name, so it goes when the server does, however that ends, and no
// later server or other user finds values in it. One thread writes it in order, and never syncs.
class RingFile final : public CacheDevice {
 public:
  // Makes the folder if it is absent, and takes the whole size from the disk at once.
  static Result<std::unique_ptr<RingFile>> Create(const std::filesystem::path& folder,
                                                  uint64_t size);
  ~RingFile() override;

  uint64_t size() const override { return size_; }
  uint64_t end() const override { return end_; }
  uint64_t written() const override { return written_; }
  uint64_t errors() const override { return errors_; }

  std::optional<uint64_t> AppendCopy(std::string_view bytes) override;
  uint64_t Append(std::string_view bytes, Done done) override;
  void Read(uint64_t position, std::span<char> into, Done done) override;

 private:
  // Either copies of small values, or one large value where it lies.
  struct Segment {
    std::string copies;
    std::string_view borrowed;
    Done done;
  };

  RingFile(Fd file, Fd direct_file, uint64_t size);

  void RunWriter();
  void AwaitWritten(uint64_t position);
  size_t ReadDirect(uint64_t position, std::span<char> into) const;
  // Calls pread or pwrite for a part of the ring.
  template <typename Char, typename Move>
  void Transfer(uint64_t position, std::span<Char> bytes, Move move);

  const Fd file_;
  const Fd direct_file_;  // The same, with O_DIRECT.
  const uint64_t size_;
  std::atomic<uint64_t> end_ = 0;
  std::atomic<uint64_t> written_ = 0;
  std::atomic<uint64_t> errors_ = 0;

  std::mutex mutex_;
  std::condition_variable has_work_;
  std::condition_variable has_written_;
  std::deque<Segment> queue_;
  uint64_t copied_bytes_ = 0;
  bool is_urgent_ = false;
  bool stopping_ = false;

  std::thread writer_;
  std::optional<JobPool> readers_;
  std::optional<JobPool> large_readers_;
};

}  // namespace leasekv::server
