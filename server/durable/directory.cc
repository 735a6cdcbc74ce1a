#include "server/durable/directory.h"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>

#include <charconv>

#include "common/files.h"
#include "server/durable/stored_format.h"

namespace leasekv::server {
namespace {

namespace fs = std::filesystem;

// The format file's name while a directory is being made.
constexpr std::string_view kUnfinishedFormatFile = "FORMAT.new";
constexpr size_t kMaxBackupNameBytes = 200;

std::string Named(const fs::path& path) { return StrCat("'", Escape(path.string()), "'"); }

Status FileError(std::string_view action, const fs::path& path, int error = errno) {
  return {Code::kStorageError,
          std::string(SystemError(StrCat(action, " ", Named(path)), error).message())};
}

// Unlike fs::exists, this counts a broken link as existing, and fails if it cannot tell.
Result<bool> Exists(const fs::path& path) {
  struct stat info {};
  if (lstat(path.c_str(), &info) == 0) return true;
  if (errno == ENOENT) return false;
  return FileError("look at", path);
}

Status Sync(const fs::path& path) {
  const Fd file(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  return file.valid() && fsync(file.get()) == 0 ? Status() : FileError("sync", path);
}

// Creates the folder if needed, for its owner only since it holds values. Returns its real path.
Result<fs::path> EnsureFolder(const fs::path& path) {
  const bool made = mkdir(path.c_str(), 0700) == 0;
  if (!made && errno != EEXIST) return FileError("make the folder", path);
  std::error_code error;
  fs::path real = fs::canonical(path / ".", error);
  if (error) return FileError("use the folder", path, error.value());
  if (made) LEASEKV_RETURN_IF_ERROR(Sync(real.parent_path()));
  return real;
}

Status WriteFile(const fs::path& path, std::string_view text) {
  const Fd file(open(path.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0644));
  if (!file.valid() || write(file.get(), text.data(), text.size()) != std::ssize(text) ||
      fsync(file.get()) != 0) {
    return FileError("write", path);
  }
  return {};
}

Status WriteFormatFile(const fs::path& path) {
  LEASEKV_RETURN_IF_ERROR(
      WriteFile(path, StrCat(stored::kFormatWords, stored::kFormatVersion, "\n")));
  return Sync(path.parent_path());
}

Status Rename(const fs::path& from, const fs::path& to) {
  if (rename(from.c_str(), to.c_str()) != 0) return FileError("make", to);
  return Sync(to.parent_path());
}

Status CheckBackupName(std::string_view name) {
  if (IsPlainName(name, kMaxBackupNameBytes, "._-:+") && name.front() != '.') return {};
  return Error(Code::kInvalidArgument, Quote(name),
               " cannot name a backup, which goes in the server's --backup_dir; use up to ",
               kMaxBackupNameBytes, " letters, digits and ._-:+ with no dot first");
}

}  // namespace

Status ReplaceFile(const fs::path& path, std::string_view text) {
  const fs::path unfinished = path.string() + ".new";
  LEASEKV_RETURN_IF_ERROR(WriteFile(unfinished, text));
  return Rename(unfinished, path);
}

Result<DataDirectory> DataDirectory::Lock(const fs::path& path) {
  LEASEKV_ASSIGN_OR_RETURN(fs::path real, EnsureFolder(path));
  Fd folder(open(real.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  if (!folder.valid()) return FileError("open", path);
  if (flock(folder.get(), LOCK_EX | LOCK_NB) != 0) {
    if (errno != EWOULDBLOCK) return FileError("lock", path);
    return Error(Code::kUnavailable, Named(path),
                 " is in use by another server; stop that one, or name another folder");
  }
  DataDirectory directory(std::move(real), std::move(folder));
  LEASEKV_ASSIGN_OR_RETURN(const bool has_format, Exists(directory.path_ / stored::kFormatFile));
  LEASEKV_RETURN_IF_ERROR(has_format ? directory.CheckFormat() : directory.Begin());
  return directory;
}

fs::path DataDirectory::database() const { return path_ / stored::kDatabaseFolder; }

Status DataDirectory::CheckFormat() const {
  LEASEKV_ASSIGN_OR_RETURN(const std::string text, ReadTextFile(path_ / stored::kFormatFile));
  const std::string_view line = Trim(std::string_view(text).substr(0, text.find('\n')));
  int version = 0;
  if (!line.starts_with(stored::kFormatWords) ||
      std::from_chars(line.begin() + stored::kFormatWords.size(), line.end(), version).ptr !=
          line.end() ||
      version < 1) {
    return Error(Code::kInvalidArgument, Named(path_), " is not leasekv's, or is damaged: its ",
                 stored::kFormatFile, " file says ", Quote(line),
                 "; name an empty folder, or a backup");
  }
  if (version > stored::kFormatVersion) {
    return Error(Code::kInvalidArgument, Named(path_), " has format ", version,
                 ", and this release reads up to format ", stored::kFormatVersion,
                 "; upgrade leasekv-server");
  }
  LEASEKV_ASSIGN_OR_RETURN(const bool has_database, Exists(database() / "CURRENT"));
  if (has_database) return {};
  return Error(Code::kStorageError, Named(database() / "CURRENT"), " is missing; restore a backup");
}

Status DataDirectory::Begin() {
  LEASEKV_ASSIGN_OR_RETURN(const bool was_begun, Exists(path_ / kUnfinishedFormatFile));
  std::error_code error;
  for (fs::directory_iterator entry(path_, error), end; !error && entry != end;
       entry.increment(error)) {
    const std::string name = entry->path().filename();
    if (name == "lost+found") continue;
    if (was_begun && (name == kUnfinishedFormatFile || name == stored::kDatabaseFolder)) continue;
    return Error(Code::kInvalidArgument, Named(path_), " is not leasekv's: it holds ", Quote(name),
                 " and no ", stored::kFormatFile, " file; name an empty folder");
  }
  if (error) return FileError("list", path_, error.value());
  is_new_ = true;
  // No client has used an unfinished database, and a power cut may have torn it, so start afresh.
  fs::remove_all(database(), error);
  if (error) return FileError("remove the unfinished", database(), error.value());
  LEASEKV_RETURN_IF_ERROR(WriteFormatFile(path_ / kUnfinishedFormatFile));
  return EnsureFolder(database()).status();
}

Status DataDirectory::Complete() {
  if (!std::exchange(is_new_, false)) return {};
  LEASEKV_RETURN_IF_ERROR(Sync(path_));
  return Rename(path_ / kUnfinishedFormatFile, path_ / stored::kFormatFile);
}

Result<BackupFolder> BackupFolder::Open(const fs::path& path, const fs::path& data_dir) {
  const auto resolved = [](const fs::path& given) {
    std::error_code ignored;  // EnsureFolder reports it.
    return (fs::weakly_canonical(fs::absolute(given, ignored), ignored) / "").string();
  };
  if (resolved(path).starts_with(resolved(data_dir))) {
    return Error(Code::kInvalidArgument, Named(path),
                 " lies within --data_dir; name a folder outside it");
  }
  LEASEKV_ASSIGN_OR_RETURN(fs::path real, EnsureFolder(path));
  if (access(real.c_str(), W_OK) != 0) return FileError("write in", path);
  return BackupFolder(std::move(real));
}

Status BackupFolder::Add(std::string_view name,
                         const std::function<Status(const fs::path&)>& checkpoint) const {
  LEASEKV_RETURN_IF_ERROR(CheckBackupName(name));
  LEASEKV_ASSIGN_OR_RETURN(const bool taken, Exists(path_ / name));
  if (taken)
    return Error(Code::kAlreadyExists, "there is a backup ", Quote(name), "; use another name");

  // Servers may share the backup folder, so each attempt writes under a unique temporary name.
  std::string partial = path_ / StrCat(".", name, ".partial-XXXXXX");
  if (mkdtemp(partial.data()) == nullptr) return FileError("write in", path_);
  Status status = checkpoint(fs::path(partial) / stored::kDatabaseFolder);
  if (status.ok()) status = WriteFormatFile(fs::path(partial) / stored::kFormatFile);
  if (status.ok()) status = Rename(partial, path_ / name);
  std::error_code ignored;
  if (!status.ok()) fs::remove_all(partial, ignored);
  return status;
}

}  // namespace leasekv::server
