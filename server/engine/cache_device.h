#pragma once

#include <cstdint>
#include <functional>
#include <optional>
#include <span>
#include <string_view>

namespace leasekv::server {

// A ring of bytes on a disk. A position counts all the bytes that have ever been appended, so the
// ring has those from end() - size() on. Any thread may call it, and no call blocks.
//
// A callback runs once, later and on another thread. A failure only leaves wrong bytes, which the
// caller finds by their checksum.
class CacheDevice {
 public:
  using Done = std::function<void()>;

  virtual ~CacheDevice() = default;

  virtual uint64_t size() const = 0;
  virtual uint64_t end() const = 0;
  virtual uint64_t written() const = 0;  // Up to here, the appends have ended.
  virtual uint64_t errors() const = 0;

  // These return the position. The first gives none if too many copies are waiting already.
  virtual std::optional<uint64_t> AppendCopy(std::string_view bytes) = 0;
  virtual uint64_t Append(std::string_view bytes, Done done) = 0;

  // It follows the appends that have been made.
  virtual void Read(uint64_t position, std::span<char> into, Done done) = 0;
};

}  // namespace leasekv::server
