#include "model/trace/codecs.h"

#include <iconv.h>
#include <lzma.h>
#include <zstd.h>

#define ZLIB_CONST
#include <zlib.h>

#include <algorithm>
#include <array>

namespace leasekv::model {
namespace {

using namespace std::string_view_literals;

Status Damaged(std::string_view why) { return Error(Code::kInvalidArgument, why); }

// zlib's and liblzma's streams have the same four fields.
template <typename Stream, typename Step>
auto RunStream(Stream& stream, std::string_view& in, std::span<char>& out, Step step) {
  stream.next_in = reinterpret_cast<const uint8_t*>(in.data());
  stream.avail_in = in.size();
  stream.next_out = reinterpret_cast<uint8_t*>(out.data());
  stream.avail_out = out.size();
  const auto code = step();
  in.remove_prefix(in.size() - stream.avail_in);
  out = out.last(stream.avail_out);
  return code;
}

class Gzip final : public Codec {
 public:
  Gzip() { inflateInit2(&stream_, kGzipWrapper + MAX_WBITS); }
  ~Gzip() override { inflateEnd(&stream_); }

  std::string_view name() const override { return "gzip"; }
  bool AtBoundary() const override { return ended_; }

  Status Convert(std::string_view& in, std::span<char>& out, bool /*last*/) override {
    if (ended_) {  // Padding or another member may follow.
      in.remove_prefix(std::min(in.find_first_not_of('\0'), in.size()));
      if (in.empty()) return {};
      inflateReset(&stream_);
    }
    const int code = RunStream(stream_, in, out, [&] { return inflate(&stream_, Z_NO_FLUSH); });
    ended_ = code == Z_STREAM_END;
    if (ended_ || code == Z_OK || code == Z_BUF_ERROR) return {};
    return Damaged(stream_.msg != nullptr ? stream_.msg : zError(code));
  }

 private:
  static constexpr int kGzipWrapper = 16;

  z_stream stream_{};
  bool ended_ = false;
};

class Xz final : public Codec {
 public:
  Xz() : code_(lzma_stream_decoder(&stream_, UINT64_MAX, LZMA_CONCATENATED)) {}
  ~Xz() override { lzma_end(&stream_); }

  std::string_view name() const override { return "xz"; }
  bool AtBoundary() const override { return code_ == LZMA_STREAM_END; }

  Status Convert(std::string_view& in, std::span<char>& out, bool last) override {
    if (code_ == LZMA_OK) {
      code_ = RunStream(stream_, in, out,
                        [&] { return lzma_code(&stream_, last ? LZMA_FINISH : LZMA_RUN); });
    }
    if (code_ == LZMA_OK || code_ == LZMA_STREAM_END || code_ == LZMA_BUF_ERROR) return {};
    return Damaged(code_ == LZMA_MEM_ERROR ? "out of memory" : "corrupt data");
  }

 private:
  lzma_stream stream_{};
  lzma_ret code_;
};

class Zstd final : public Codec {
 public:
  // Large traces are published with windows beyond the default limit.
  Zstd() { ZSTD_DCtx_setParameter(context_.get(), ZSTD_d_windowLogMax, 31); }

  std::string_view name() const override { return "zstd"; }
  bool AtBoundary() const override { return ended_; }

  Status Convert(std::string_view& in, std::span<char>& out, bool /*last*/) override {
    if (ended_ && in.empty()) return {};
    ZSTD_inBuffer source{in.data(), in.size(), 0};
    ZSTD_outBuffer target{out.data(), out.size(), 0};
    const size_t code = ZSTD_decompressStream(context_.get(), &target, &source);
    in.remove_prefix(source.pos);
    out = out.subspan(target.pos);
    ended_ = code == 0;
    return ZSTD_isError(code) != 0 ? Damaged(ZSTD_getErrorName(code)) : Status();
  }

 private:
  std::unique_ptr<ZSTD_DCtx, size_t (*)(ZSTD_DCtx*)> context_{ZSTD_createDCtx(), ZSTD_freeDCtx};
  bool ended_ = false;
};

class Utf16 final : public Codec {
 public:
  explicit Utf16(const char* encoding) : converter_(iconv_open("UTF-8", encoding)) {}
  ~Utf16() override {
    if (opened()) iconv_close(converter_);
  }

  std::string_view name() const override { return "UTF-16"; }
  bool AtBoundary() const override { return true; }  // Half a character is left in the input.

  Status Convert(std::string_view& in, std::span<char>& out, bool /*last*/) override {
    if (!opened()) return Damaged("this system has no converter for it");
    if (in.empty()) return {};
    char* source = const_cast<char*>(in.data());
    char* target = out.data();
    size_t in_left = in.size();
    size_t out_left = out.size();
    const bool stopped = iconv(converter_, &source, &in_left, &target, &out_left) == SIZE_MAX;
    in = {source, in_left};
    out = {target, out_left};
    return stopped && errno == EILSEQ ? Damaged("not a character") : Status();
  }

 private:
  bool opened() const { return reinterpret_cast<intptr_t>(converter_) != -1; }

  iconv_t converter_;
};

}  // namespace

Result<std::unique_ptr<Codec>> DetectCompression(std::string_view start) {
  const auto has_at = [&](size_t offset, std::string_view magic) {
    return start.size() > offset && start.substr(offset).starts_with(magic);
  };
  if (has_at(0, "\x1F\x8B\x08")) return std::make_unique<Gzip>();
  if (has_at(0, "\xFD\x37zXZ")) return std::make_unique<Xz>();
  // pzstd opens with a skippable frame.
  if (has_at(0, "\x28\xB5\x2F\xFD") || has_at(0, "\x50\x2A\x4D\x18")) {
    return std::make_unique<Zstd>();
  }

  struct Foreign {
    size_t offset;
    std::string_view magic;
    std::string_view name;
    std::string_view unpacker;
  };
  constexpr auto kForeign = std::to_array<Foreign>({
      {0, "PK\x03\x04", "a zip archive", "unzip -p"},
      {4, "1AY&SY", "compressed with bzip2", "bzcat"},
      {0, "\x04\x22\x4D\x18", "compressed with lz4", "lz4cat"},
      {257, "ustar\0"sv, "a tar archive", "tar -xOf"},
      {257, "ustar  \0"sv, "a tar archive", "tar -xOf"},
  });
  for (const Foreign& format : kForeign) {
    if (!has_at(format.offset, format.magic)) continue;
    return Error(Code::kInvalidArgument, "it is ", format.name, "; unpack it, or pipe '",
                 format.unpacker, " FILE' into --trace=-");
  }
  return nullptr;
}

std::unique_ptr<Codec> DetectUtf16(std::string_view start) {
  // Binary records have pairs of zero bytes, and text has none.
  std::array<size_t, 2> zeros{};
  for (size_t i = 0; i + 1 < start.size(); i += 2) {
    if (start[i] == 0 && start[i + 1] == 0) return nullptr;
    zeros[0] += start[i] == 0;
    zeros[1] += start[i + 1] == 0;
  }
  // Without a byte order mark, most characters must be ASCII.
  const size_t most = start.size() * 2 / 5;
  if (start.starts_with("\xFF\xFE") || zeros[1] > most) return std::make_unique<Utf16>("UTF-16LE");
  if (start.starts_with("\xFE\xFF") || zeros[0] > most) return std::make_unique<Utf16>("UTF-16BE");
  return nullptr;
}

}  // namespace leasekv::model
