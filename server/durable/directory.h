#pragma once

#include <filesystem>
#include <functional>

#include "common/fd.h"
#include "common/result.h"

namespace leasekv::server {

// After a crash the file has its old content or all of the new.
Status ReplaceFile(const std::filesystem::path& path, std::string_view text);

// A data directory of this format, locked against other servers.
class DataDirectory {
 public:
  // Takes one that is absent or empty as new. One that it refuses is left as it was.
  static Result<DataDirectory> Lock(const std::filesystem::path& path);

  const std::filesystem::path& path() const { return path_; }
  std::filesystem::path database() const;

  // A new one has no format file until Complete, so a missing database is never taken for an
  // empty one.
  bool is_new() const { return is_new_; }
  Status Complete();

 private:
  DataDirectory(std::filesystem::path path, Fd lock)
      : path_(std::move(path)), lock_(std::move(lock)) {}

  Status CheckFormat() const;
  Status Begin();

  std::filesystem::path path_;
  Fd lock_;
  bool is_new_ = false;
};

// The folder that the operator has named for backups.
class BackupFolder {
 public:
  static Result<BackupFolder> Open(const std::filesystem::path& path,
                                   const std::filesystem::path& data_dir);

  // Makes the data directory `name` in it, whole or not at all. `checkpoint` writes the database.
  Status Add(std::string_view name,
             const std::function<Status(const std::filesystem::path&)>& checkpoint) const;

 private:
  explicit BackupFolder(std::filesystem::path path) : path_(std::move(path)) {}

  std::filesystem::path path_;
};

}  // namespace leasekv::server
