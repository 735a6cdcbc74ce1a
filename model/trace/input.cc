#include "model/trace/input.h"

#include <archive.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <zlib.h>

#include <algorithm>
#include <array>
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

using namespace std::string_view_literals;

struct Compression {
  std::string_view name;
  size_t magic_offset;
  std::string_view magic;
  int (*enable_filter)(archive*);  // Null for gzip; see GzipInput.
};

constexpr auto kCompressions = std::to_array<Compression>({
    {"gzip", 0, "\x1F\x8B\x08", nullptr},
    {"xz", 0, "\xFD\x37zXZ", archive_read_support_filter_xz},
    {"zstd", 0, "\x28\xB5\x2F\xFD", archive_read_support_filter_zstd},
    {"zstd", 0, "\x50\x2A\x4D\x18", archive_read_support_filter_zstd},  // As pzstd writes it.
    {"bzip2", 4, "1AY&SY", archive_read_support_filter_bzip2},
});

class CompressedInput : public Input {
 public:
  CompressedInput(std::unique_ptr<Input> source, const Compression& compression)
      : Input(source->name()), source_(std::move(source)), compression_(compression) {}

  std::optional<double> Progress() const override { return source_->Progress(); }
  std::string Describe() const override {
    return StrCat(source_->Describe(), ", ", compression_.name);
  }

 protected:
  // The compressed bytes that come next, which are none only at the end.
  Result<std::string_view> Peek() {
    if (source_->window().empty()) LEASEKV_RETURN_IF_ERROR(source_->Fill());
    return source_->window();
  }

  Status RefuseData(uint64_t offset, std::string_view problem) const {
    return Refuse(StrCat("offset ", offset),
                  StrCat("the ", compression_.name, " data is ", problem, "; copy the file again"));
  }

  std::unique_ptr<Input> source_;
  const Compression& compression_;
};

class LibarchiveInput final : public CompressedInput {
 public:
  using CompressedInput::CompressedInput;

 private:
  Result<size_t> Read(std::span<char> space) override {
    if (archive_ == nullptr) LEASEKV_RETURN_IF_ERROR(Start());
    if (empty_) return 0;
    const la_ssize_t got = archive_read_data(archive_.get(), space.data(), space.size());
    if (got < 0) return Failure();
    if (got > 0) return got;
    // libarchive takes a bzip2 stream with a damaged header for the end of the file.
    LEASEKV_ASSIGN_OR_RETURN(const std::string_view rest, Peek());
    if (rest.empty() && BytesUsed() == source_->offset()) return 0;
    return RefuseData(BytesUsed(), "damaged (other bytes follow its end)");
  }

  Status Start() {
    archive_.reset(archive_read_new());
    // A libarchive that was built without the format warns that it would run an external program.
    if (compression_.enable_filter(archive_.get()) != ARCHIVE_OK) {
      return Refuse("",
                    StrCat("this system's libarchive lacks ", compression_.name, "; unpack it"));
    }
    archive_read_support_format_raw(archive_.get());
    archive_read_support_format_empty(archive_.get());
    if (archive_read_open(archive_.get(), this, nullptr, Supply, nullptr) != ARCHIVE_OK ||
        archive_filter_code(archive_.get(), 0) == ARCHIVE_FILTER_NONE) {
      return Failure();
    }
    archive_entry* entry = nullptr;
    const int code = archive_read_next_header(archive_.get(), &entry);
    empty_ = code == ARCHIVE_EOF;
    return code == ARCHIVE_OK || empty_ ? Status() : Failure();
  }

  // libarchive's read callback. The bytes stay in place until its next call.
  static la_ssize_t Supply(archive* /*reader*/, void* context, const void** bytes) {
    auto& self = *static_cast<LibarchiveInput*>(context);
    const Result<std::string_view> next = self.Peek();
    self.source_status_ = next.status();
    if (!next.ok()) return ARCHIVE_FATAL;
    self.source_->Consume(next->size());
    self.ran_out_ = next->empty();
    *bytes = next->data();
    return std::ssize(*next);
  }

  uint64_t BytesUsed() const {
    return std::max<la_int64_t>(archive_filter_bytes(archive_.get(), -1), 0);
  }

  Status Failure() const {
    if (!source_status_.ok()) return source_status_;
    if (ran_out_) return RefuseData(source_->offset(), "truncated");
    const char* text = archive_error_string(archive_.get());
    const std::string_view cause = text != nullptr ? text : "a bad header";
    if (cause.ends_with("too much memory for decoding")) {
      return Refuse(
          "", "its zstd window is over 128MiB; pipe 'zstd -dc --long=31 FILE' into --trace=-");
    }
    return RefuseData(BytesUsed(), StrCat("damaged (", Escape(cause), ")"));
  }

  std::unique_ptr<archive, int (*)(archive*)> archive_{nullptr, archive_read_free};
  Status source_status_;
  bool ran_out_ = false;  // libarchive asked for bytes past the end of the source.
  bool empty_ = false;
};

// libarchive 3.6 does not check gzip's CRC, so it would read a damaged file as a different trace.
// zlib does check it.
class GzipInput final : public CompressedInput {
 public:
  GzipInput(std::unique_ptr<Input> source, const Compression& compression)
      : CompressedInput(std::move(source), compression) {
    constexpr int kExpectGzipHeader = 16;
    inflateInit2(&stream_, kExpectGzipHeader + MAX_WBITS);
  }
  ~GzipInput() override { inflateEnd(&stream_); }

 private:
  Result<size_t> Read(std::span<char> space) override {
    stream_.next_out = reinterpret_cast<Bytef*>(space.data());
    stream_.avail_out = space.size();
    while (stream_.avail_out == space.size()) {
      LEASEKV_ASSIGN_OR_RETURN(const std::string_view next, Peek());
      if (code_ == Z_STREAM_END) {  // Zero padding or another gzip member may follow.
        if (next.empty()) break;
        if (next[0] == '\0') {
          source_->Consume(1);
          continue;
        }
        inflateReset(&stream_);
      }
      stream_.next_in = reinterpret_cast<const Bytef*>(next.data());
      stream_.avail_in = next.size();
      code_ = inflate(&stream_, Z_NO_FLUSH);
      source_->Consume(next.size() - stream_.avail_in);
      if (code_ == Z_BUF_ERROR) return RefuseData(source_->offset(), "truncated");
      if (code_ != Z_OK && code_ != Z_STREAM_END) {
        const char* cause = stream_.msg != nullptr ? stream_.msg : zError(code_);
        return RefuseData(source_->offset(), StrCat("damaged (", cause, ")"));
      }
    }
    return space.size() - stream_.avail_out;
  }

  z_stream stream_{};
  int code_ = Z_OK;
};

bool HasMagic(const Input& input, size_t offset, std::string_view magic) {
  return input.window().size() > offset && input.window().substr(offset).starts_with(magic);
}

Status RefuseOtherPacking(const Input& input) {
  const auto refuse = [&](std::string_view what, std::string_view command) {
    return input.Refuse(
        "", StrCat("it is ", what, "; unpack it, or pipe '", command, " FILE' into --trace=-"));
  };
  if (HasMagic(input, 0, "PK\x03\x04")) return refuse("a zip archive", "unzip -p");
  if (HasMagic(input, 0, "\x04\x22\x4D\x18")) return refuse("compressed with lz4", "lz4cat");
  const bool tar = HasMagic(input, 257, "ustar\0"sv) || HasMagic(input, 257, "ustar  \0"sv);
  return tar ? refuse("a tar archive", "tar -xOf") : Status();
}

}  // namespace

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

Result<std::unique_ptr<Input>> Input::Open(const std::string& path) {
  auto plain = std::make_unique<FileInput>(path);
  LEASEKV_RETURN_IF_ERROR(plain->OpenFile(path));
  std::unique_ptr<Input> file = std::move(plain);
  constexpr int kMaxLayers = 2;  // A download is sometimes compressed again.
  for (int layers = 0;; ++layers) {
    const auto found = std::ranges::find_if(kCompressions, [&](const Compression& each) {
      return HasMagic(*file, each.magic_offset, each.magic);
    });
    if (found == kCompressions.end()) break;
    if (layers == kMaxLayers) return file->Refuse("", "compressed many times; unpack it");
    if (found->enable_filter == nullptr) {
      file = std::make_unique<GzipInput>(std::move(file), *found);
    } else {
      file = std::make_unique<LibarchiveInput>(std::move(file), *found);
    }
    LEASEKV_RETURN_IF_ERROR(file->Fill());
  }
  LEASEKV_RETURN_IF_ERROR(RefuseOtherPacking(*file));
  return file;
}

}  // namespace leasekv::model
