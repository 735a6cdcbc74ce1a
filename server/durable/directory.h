#pragma once

#include <filesystem>
#include <functional>

#include "common/fd.h"
#include "common/result.h"

namespace leasekv::server {

// Replaces the file atomically: after a crash it has either its old content or all of `text`.
Status ReplaceFile(const std::filesystem::path& path, std::string_view text);

// A data directory of this format, locked against other servers.
class DataDirectory {
 public:
  // An absent or empty directory counts as new. A directory that is refused is left untouched.
  static Result<DataDirectory> Lock(const std::filesystem::path& path);

  const std::filesystem::path& path() const { return path_; }
  std::filesystem::path database() const;

  // A new directory gets its format file only in Complete, once the database exists. So a database
  // that has gone missing is never mistaken for a new, empty store.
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

  // Creates the backup `name` atomically, as a data directory. `checkpoint` writes its database.
  Status Add(std::string_view name,
             const std::function<Status(const std::filesystem::path&)>& checkpoint) const;

 private:
  explicit BackupFolder(std::filesystem::path path) : path_(std::move(path)) {}

  std::filesystem::path path_;
};

}  // namespace leasekv::server
