#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "common/result.h"

namespace leasekv::model {

// A buffered stream of bytes. The window is the part that has been read but not yet consumed.
class Input {
 public:
  static constexpr size_t kWindowBytes = size_t{256} << 10;

  // "-" is stdin. The window starts full, or holding the whole file. A compressed file gives its
  // decompressed bytes. Data that is truncated or damaged is an error when the reading gets to it.
  static Result<std::unique_ptr<Input>> Open(const std::string& path);

  virtual ~Input() = default;

  const std::string& name() const { return name_; }
  std::string_view window() const { return {buffer_.data() + begin_, end_ - begin_}; }
  uint64_t offset() const { return total_bytes_ - (end_ - begin_); }  // Where the window starts.
  bool ended() const { return ended_; }                               // Nothing follows the window.

  void Consume(size_t bytes) { begin_ += bytes; }

  // Extends the window as far as it can go. Views of the old one are no longer valid.
  Status Fill();

  // The share of the file that has been consumed, unless it is a pipe.
  virtual std::optional<double> Progress() const = 0;

  // The file's name and compression, such as "'a.csv.gz', gzip".
  virtual std::string Describe() const { return name_; }

  // Makes the error "'a.csv' <place>: <problem>". The place may be empty.
  Status Refuse(std::string_view place, std::string_view problem) const;

 protected:
  explicit Input(std::string name) : name_(std::move(name)), buffer_(kWindowBytes) {}

 private:
  // Writes to the front of `space` and returns the number of bytes, which is 0 only at the end.
  virtual Result<size_t> Read(std::span<char> space) = 0;

  std::string name_;
  std::vector<char> buffer_;
  size_t begin_ = 0;
  size_t end_ = 0;
  uint64_t total_bytes_ = 0;
  bool ended_ = false;
};

// Whether opening the path again gives the same bytes. For stdin or a pipe it does not.
bool CanReopen(const std::string& path);

}  // namespace leasekv::model
