#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "common/fd.h"
#include "common/result.h"
#include "model/trace/codecs.h"

namespace leasekv::model {

// A window that slides over a file's bytes, after any decompression and conversion from UTF-16.
class Input {
 public:
  static constexpr size_t kWindowBytes = size_t{256} << 10;

  // "-" is stdin. The window starts full, or holding the whole file.
  static Result<std::unique_ptr<Input>> Open(const std::string& path);

  std::string_view window() const { return {buffer_.data() + begin_, end_ - begin_}; }
  uint64_t offset() const { return total_bytes_ - (end_ - begin_); }  // Of the window's start.
  bool ended() const { return ended_; }                               // Nothing follows the window.

  void Consume(size_t bytes) { begin_ += bytes; }

  // Extends the window as far as it can go. Views of the old one are no longer valid.
  Status Fill();

  std::optional<double> Progress() const;

  // Whether opening the path again gives the same bytes, as it does not for a pipe.
  bool repeatable() const { return source_ != nullptr ? source_->repeatable() : repeatable_; }

  // The file's name and codecs, such as "'a.csv.gz', gzip".
  std::string Describe() const;

  // "'a.csv' <place>: <problem>". The place may be empty.
  Status Refuse(std::string_view place, std::string_view problem) const;

 private:
  explicit Input(std::string name) : name_(std::move(name)), buffer_(kWindowBytes) {}

  static Result<std::unique_ptr<Input>> Decoded(std::unique_ptr<Input> source,
                                                std::unique_ptr<Codec> codec);

  // Each writes to the front of `space` and advances it, or sets ended_.
  Status ReadFile(std::span<char>& space);
  Status ReadCodec(std::span<char>& space);

  std::string name_;
  // The bytes come from a file, or through a codec from another Input.
  Fd file_;
  uint64_t file_bytes_ = 0;  // Unknown for a pipe.
  bool repeatable_ = false;
  std::unique_ptr<Input> source_;
  std::unique_ptr<Codec> codec_;

  std::vector<char> buffer_;
  size_t begin_ = 0;
  size_t end_ = 0;
  uint64_t total_bytes_ = 0;
  bool ended_ = false;
};

}  // namespace leasekv::model
