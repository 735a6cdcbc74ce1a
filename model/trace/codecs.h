#pragma once

#include <memory>
#include <span>
#include <string_view>

#include "common/result.h"

namespace leasekv::model {

// Turns one stream of bytes into another, a piece at a time.
class Codec {
 public:
  virtual ~Codec() = default;

  virtual std::string_view name() const = 0;

  // Takes what it can off the front of `in`, and advances `out` past what it writes. `last` says
  // that nothing follows `in`.
  virtual Status Convert(std::string_view& in, std::span<char>& out, bool last) = 0;

  // Whether the input may end here.
  virtual bool AtBoundary() const = 0;
};

// For a stream that begins with `start`: gzip, xz or zstd, or null when it is not compressed.
// Archives and other compressions are refused by name.
Result<std::unique_ptr<Codec>> DetectCompression(std::string_view start);

// A converter from UTF-16 to UTF-8, or null when `start` is not UTF-16.
std::unique_ptr<Codec> DetectUtf16(std::string_view start);

}  // namespace leasekv::model
