#pragma once

#include <cstddef>
#include <optional>
#include <span>
#include <utility>

#include "common/fd.h"
#include "common/result.h"

namespace leasekv {

// Pages of 4 KiB go with huge pages of 2 MiB. Arm servers often have 64 KiB and 512 MiB.
size_t PageBytes();
size_t HugePageBytes();

// Owns a memory mapping. New memory is zero, and takes no RAM until it is touched.
class Mapping {
 public:
  enum class Access { kRead, kReadWrite };

  static Result<Mapping> Private(size_t bytes);

  // Whoever can shrink the file can end this process with SIGBUS.
  static Result<Mapping> OfFile(const Fd& file, Access access);
  // The same, if the file is sealed against that.
  static Result<Mapping> OfSealedFile(const Fd& file, Access access);

  Mapping() = default;
  Mapping(Mapping&& other) noexcept : bytes_(std::exchange(other.bytes_, {})) {}
  Mapping& operator=(Mapping&& other) noexcept {
    std::swap(bytes_, other.bytes_);
    return *this;
  }
  ~Mapping();

  // Asks that pages not yet touched come from this NUMA node.
  Status PreferNode(int node) const;
  // The same, if there is a node, and this thread has no memory policy, such as numactl gives.
  void SuggestNode(std::optional<int> node) const;

  char* data() const { return bytes_.data(); }
  size_t size() const { return bytes_.size(); }
  std::span<char> bytes() const { return bytes_; }

 private:
  friend struct SharedMemory;
  static Result<Mapping> Map(size_t bytes, Access access, int flags, int fd);

  std::span<char> bytes_;
};

// Memory that this process writes, and that others can map through `file`.
struct SharedMemory {
  // With `others` = kRead, no holder of `file` can write the memory by any means.
  static Result<SharedMemory> Create(const char* name, size_t bytes, Mapping::Access others);

  Fd file;
  Mapping mapping;
};

}  // namespace leasekv
