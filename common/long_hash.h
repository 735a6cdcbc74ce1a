#pragma once

// XXH3 for long inputs, with the widest vector instructions that this CPU has.

#include <cstdint>
#include <memory>
#include <string_view>

namespace leasekv {

uint64_t HashLong(std::string_view bytes, uint64_t seed);

// Computes the same hash as HashLong, for bytes that arrive in parts.
class Hasher {
 public:
  explicit Hasher(uint64_t seed);

  void Add(std::string_view part);
  // Of the bytes so far. It then starts again.
  uint64_t TakeResult();

 private:
  struct Deleter {
    void operator()(void* state) const;
  };
  uint64_t seed_;
  std::unique_ptr<void, Deleter> state_;
};

}  // namespace leasekv
