#include "model/trace/input.h"

#include <fcntl.h>
#include <sys/stat.h>

#include <cstring>

#include "common/fd.h"

namespace leasekv::model {
namespace {

class FileInput final : public Input {
 public:
  explicit FileInput(const std::string& path) : Input(path == "-" ? "stdin" : Quote(path)) {}

  Status OpenFile(const std::string& path) {
    file_ = Fd(path == "-" ? fcntl(STDIN_FILENO, F_DUPFD_CLOEXEC, 0)
                           : open(path.c_str(), O_RDONLY | O_CLOEXEC));
    struct stat info {};
    if (!file_.valid() || fstat(file_.get(), &info) != 0) {
      return Refuse("", StrCat(SystemError("open").message(), "; check the path"));
    }
    if (S_ISDIR(info.st_mode)) return Refuse("", "it is a directory; name a file in it");
    if (S_ISREG(info.st_mode)) file_bytes_ = info.st_size;
    return Fill();
  }

  std::optional<double> Progress() const override {
    if (file_bytes_ == 0) return std::nullopt;
    return static_cast<double>(offset()) / static_cast<double>(file_bytes_);
  }

 private:
  Result<size_t> Read(std::span<char> space) override {
    const ssize_t got = TEMP_FAILURE_RETRY(read(file_.get(), space.data(), space.size()));
    if (got < 0) return Refuse("", SystemError("read").message());
    return got;
  }

  Fd file_;
  uint64_t file_bytes_ = 0;  // Zero for a pipe.
};

}  // namespace

Result<std::unique_ptr<Input>> Input::Open(const std::string& path) {
  auto input = std::make_unique<FileInput>(path);
  LEASEKV_RETURN_IF_ERROR(input->OpenFile(path));
  return std::unique_ptr<Input>(std::move(input));
}

Status Input::Fill() {
  std::memmove(buffer_.data(), buffer_.data() + begin_, end_ - begin_);
  end_ -= std::exchange(begin_, 0);
  while (!ended_ && end_ < buffer_.size()) {
    LEASEKV_ASSIGN_OR_RETURN(const size_t got, Read(std::span(buffer_).subspan(end_)));
    ended_ = got == 0;
    end_ += got;
    total_bytes_ += got;
  }
  return {};
}

Status Input::Refuse(std::string_view place, std::string_view problem) const {
  return Error(Code::kInvalidArgument, name_, place.empty() ? "" : " ", place, ": ", problem);
}

bool CanReopen(const std::string& path) {
  struct stat info {};
  return path != "-" && stat(path.c_str(), &info) == 0 && S_ISREG(info.st_mode);
}

}  // namespace leasekv::model
