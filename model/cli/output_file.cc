#include "model/cli/output_file.h"

#include <sys/stat.h>
#include <unistd.h>

#include <array>
#include <filesystem>

namespace leasekv::model {
namespace {

// Follows links as far as the path exists.
std::filesystem::path Resolved(const std::string& path) {
  std::error_code error;
  const auto real =
      std::filesystem::weakly_canonical(std::filesystem::absolute(path, error), error);
  return error ? std::filesystem::path(path) : real;
}

Status CannotWrite(const std::string& path, int error = errno) {
  return Error(Code::kInvalidArgument, SystemError("write " + Quote(path), error).message(),
               "; choose another path");
}

}  // namespace

Result<OutputFile> OutputFile::Open(const std::string& path) {
  OutputFile file;
  if (path.empty()) return file;
  struct stat info {};
  const bool exists = stat(path.c_str(), &info) == 0;
  if (exists && S_ISDIR(info.st_mode)) return CannotWrite(path, EISDIR);
  if (exists && access(path.c_str(), W_OK) != 0) return CannotWrite(path);
  if ((!exists || S_ISREG(info.st_mode)) &&
      access(Resolved(path).parent_path().c_str(), W_OK) != 0) {
    return CannotWrite(path);
  }
  file.path_ = path;
  file.spool_.reset(tmpfile());
  if (!file.wanted()) return SystemError("make a temporary file");
  return file;
}

void OutputFile::Write(std::string_view text) { fwrite(text.data(), 1, text.size(), spool_.get()); }

Status OutputFile::Commit() {
  if (!wanted()) return {};
  if (fflush(spool_.get()) != 0 || ferror(spool_.get()) != 0) {
    return SystemError("write a temporary file");
  }
  // A pipe or a device is written to, not replaced.
  if (struct stat info{}; stat(path_.c_str(), &info) == 0 && !S_ISREG(info.st_mode)) {
    return CopyTo(path_, "w") ? Status() : CannotWrite(path_);
  }
  const std::string target = Resolved(path_);
  const std::string partial = StrCat(target, ".partial", getpid());
  if (CopyTo(partial, "wx") && rename(partial.c_str(), target.c_str()) == 0) return {};
  const int error = errno;
  unlink(partial.c_str());
  return CannotWrite(path_, error);
}

bool OutputFile::CopyTo(const std::string& path, const char* mode) {
  const File out(fopen(path.c_str(), mode), fclose);
  // The seek also writes out what the spool has buffered.
  if (out == nullptr || fseek(spool_.get(), 0, SEEK_SET) != 0) return false;
  std::array<char, BUFSIZ> piece{};
  while (const size_t got = fread(piece.data(), 1, piece.size(), spool_.get())) {
    if (fwrite(piece.data(), 1, got, out.get()) != got) return false;
  }
  return ferror(spool_.get()) == 0 && fflush(out.get()) == 0;
}

bool SameFile(const std::string& a, const std::string& b) {
  return !a.empty() && !b.empty() && Resolved(a) == Resolved(b);
}

}  // namespace leasekv::model
