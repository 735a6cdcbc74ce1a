#pragma once

#include <rocksdb/env.h>

#include <filesystem>
#include <functional>
#include <mutex>
#include <optional>

#include "server/durable/stored_format.h"

namespace leasekv::server {

// The newer sound watermark in the bytes of a file, if there is one.
std::optional<stored::Watermark> ParseWatermark(std::string_view bytes);

// The file that tells a torn tail from damage, and holds the clock while the log takes no writes.
// It is overwritten in place, which works on a full disk. Any thread may call it.
class WatermarkFile {
 public:
  // `initial` stands until Load finds another.
  WatermarkFile(rocksdb::Env& env, const std::filesystem::path& folder,
                const stored::Watermark& initial);

  // An absent file is no error. It writes nothing.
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
