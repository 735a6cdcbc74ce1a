#include "model/trace/input.h"

#include <fcntl.h>
#include <sys/stat.h>

#include <cstring>

namespace leasekv::model {
namespace {

constexpr size_t kLongestCharacter = 4;  // A codec may write nothing into less room.
constexpr int kMaxCompressions = 2;      // A download is sometimes compressed again.

}  // namespace

Result<std::unique_ptr<Input>> Input::Open(const std::string& path) {
  const bool is_stdin = path == "-";
  std::unique_ptr<Input> input(new Input(is_stdin ? "stdin" : Quote(path)));
  input->file_ = Fd(is_stdin ? fcntl(STDIN_FILENO, F_DUPFD_CLOEXEC, 0)
                             : open(path.c_str(), O_RDONLY | O_CLOEXEC));
  struct stat info {};
  if (!input->file_.valid() || fstat(input->file_.get(), &info) != 0) {
    return input->Refuse("", StrCat(SystemError("open").message(), "; check the path"));
  }
  if (S_ISDIR(info.st_mode)) return input->Refuse("", "it is a directory; name a file in it");
  if (S_ISREG(info.st_mode)) input->file_bytes_ = info.st_size;
  input->repeatable_ = S_ISREG(info.st_mode) && !is_stdin;
  LEASEKV_RETURN_IF_ERROR(input->Fill());

  for (int layers = 0;; ++layers) {
    Result<std::unique_ptr<Codec>> codec = DetectCompression(input->window());
    if (!codec.ok()) return input->Refuse("", codec.status().message());
    if (*codec == nullptr) break;
    if (layers == kMaxCompressions) return input->Refuse("", "compressed many times; unpack it");
    LEASEKV_ASSIGN_OR_RETURN(input, Decoded(std::move(input), std::move(*codec)));
  }
  std::unique_ptr<Codec> utf16 = DetectUtf16(input->window());
  if (utf16 == nullptr) return input;
  return Decoded(std::move(input), std::move(utf16));
}

Result<std::unique_ptr<Input>> Input::Decoded(std::unique_ptr<Input> source,
                                              std::unique_ptr<Codec> codec) {
  std::unique_ptr<Input> input(new Input(source->name_));
  input->source_ = std::move(source);
  input->codec_ = std::move(codec);
  LEASEKV_RETURN_IF_ERROR(input->Fill());
  return input;
}

Status Input::Fill() {
  std::memmove(buffer_.data(), buffer_.data() + begin_, end_ - begin_);
  end_ -= std::exchange(begin_, 0);
  std::span<char> space = std::span(buffer_).subspan(end_);
  while (!ended_ && space.size() >= kLongestCharacter) {
    LEASEKV_RETURN_IF_ERROR(codec_ != nullptr ? ReadCodec(space) : ReadFile(space));
  }
  const size_t added = buffer_.size() - space.size() - end_;
  end_ += added;
  total_bytes_ += added;
  return {};
}

Status Input::ReadFile(std::span<char>& space) {
  const ssize_t got = read(file_.get(), space.data(), space.size());
  if (got < 0) return errno == EINTR ? Status() : Refuse("", SystemError("read").message());
  ended_ = got == 0;
  space = space.subspan(got);
  return {};
}

Status Input::ReadCodec(std::span<char>& space) {
  if (source_->window().size() < kLongestCharacter) LEASEKV_RETURN_IF_ERROR(source_->Fill());
  std::string_view in = source_->window();
  const size_t sizes_before = in.size() + space.size();
  const Status status = codec_->Convert(in, space, source_->ended());
  source_->Consume(source_->window().size() - in.size());
  const auto refuse = [&](uint64_t offset, std::string_view problem) {
    return Refuse(StrCat("offset ", offset),
                  StrCat("the ", codec_->name(), " data is ", problem, "; copy the file again"));
  };
  if (!status.ok()) return refuse(source_->offset(), StrCat("damaged (", status.message(), ")"));
  if (in.size() + space.size() < sizes_before) return {};
  ended_ = true;
  if (in.empty() && codec_->AtBoundary()) return {};
  return refuse(source_->offset() + in.size(), "truncated");
}

std::optional<double> Input::Progress() const {
  if (source_ != nullptr) return source_->Progress();
  if (file_bytes_ == 0) return std::nullopt;
  return static_cast<double>(offset()) / static_cast<double>(file_bytes_);
}

std::string Input::Describe() const {
  return source_ == nullptr ? name_ : StrCat(source_->Describe(), ", ", codec_->name());
}

Status Input::Refuse(std::string_view place, std::string_view problem) const {
  return Error(Code::kInvalidArgument, name_, place.empty() ? "" : " ", place, ": ", problem);
}

}  // namespace leasekv::model
