#pragma once

#include <rocksdb/env.h>

#include <filesystem>
#include <functional>
#include <mutex>
#include <optional>

#include "server/durable/stored_format.h"

namespace leasekv::server {

// The newer of the file's two watermarks that has a valid checksum, if either has.
std::optional<stored::Watermark> ParseWatermark(std::string_view bytes);

// Records how much has been synced, so that recovery can distinguish a torn tail from damage. It
// also holds the clock while the log takes no writes, because overwriting it in place works on a
// full disk. Any thread may call it.
class WatermarkFile {
 public:
  // `initial` is used unless Load finds a stored watermark.
  WatermarkFile(rocksdb::Env& env, const std::filesystem::path& folder,
                const stored::Watermark& initial);

  // Only reads. An absent file is not an error.
  rocksdb::Status Load();
  stored::Watermark Get() const;

  // Without `sync`, the change outlasts the process but perhaps not a power cut.
  rocksdb::Status Update(bool sync, const std::function<void(stored::Watermark&)>& change);

 private:
  rocksdb::Status Create();
  rocksdb::Status Open();

  rocksdb::Env& env_;
  const std::filesystem::path path_;
  mutable std::mutex mutex_;
  stored::Watermark mark_;
  std::unique_ptr<rocksdb::RandomRWFile> file_;
};

}  // namespace leasekv::server
