#pragma once

#include <filesystem>
#include <stop_token>

#include "common/mapping.h"

namespace leasekv::server {

// The files in --state_dir, locked against other servers. Other users may be able to write in the
// folder, so a file is used only if no other user can open it.
class StateDirectory {
 public:
  static Result<StateDirectory> Lock(const std::filesystem::path& path);

  const std::filesystem::path& path() const { return path_; }
  bool is_in_memory() const;

  // These two give kNotFound if there is no such file.
  Result<std::string> ReadState() const;
  // The result's descriptor is read-only, and so may be given to clients.
  Result<SharedMemory> OpenMemory() const;

  Status WriteState(std::string_view bytes) const;
  Status RemoveState() const;

  // A file of zeros. The former one loses its name, but stays for whoever has it open.
  Result<SharedMemory> ReplaceMemory(uint64_t bytes) const;
  void RemoveMemory() const;

  // Fails unless a memory file of this size would fit in place of the present one.
  Status CheckRoomFor(uint64_t bytes) const;
  uint64_t FreeBytes() const;
  // Touching a page that the file system has no room for ends a process. So this takes the room for
  // both files, unless no other user can write in that file system. It may take seconds.
  Status ReserveRoom(uint64_t memory_bytes, const std::stop_token& stop) const;

 private:
  StateDirectory(std::filesystem::path path, Fd folder)
      : path_(std::move(path)), folder_(std::move(folder)) {}

  Result<Fd> OpenPrivate(const char* name, int flags) const;
  Status Reserve(const char* name, uint64_t bytes, const std::stop_token& stop) const;
  Status Remove(const char* name) const;
  Status FileError(std::string_view action, const char* name, int error = errno) const;

  std::filesystem::path path_;
  Fd folder_;
  Fd lock_;
};

}  // namespace leasekv::server
