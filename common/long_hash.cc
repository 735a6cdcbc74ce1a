#include "common/long_hash.h"

#include <xxhash.h>

#include <new>

#if LEASEKV_XXHASH_DISPATCHES
#include <xxh_x86dispatch.h>  // Redefines the functions below.
#endif

namespace leasekv {
namespace {

XXH3_state_t* AsState(void* state) { return static_cast<XXH3_state_t*>(state); }

}  // namespace

uint64_t HashLong(std::string_view bytes, uint64_t seed) {
  return XXH3_64bits_withSeed(bytes.data(), bytes.size(), seed);
}

Hasher::Hasher(uint64_t seed) : seed_(seed), state_(XXH3_createState()) {
  if (!state_) throw std::bad_alloc();
  XXH3_64bits_reset_withSeed(AsState(state_.get()), seed);
}

void Hasher::Add(std::string_view part) {
  XXH3_64bits_update(AsState(state_.get()), part.data(), part.size());
}

uint64_t Hasher::TakeResult() {
  const uint64_t hash = XXH3_64bits_digest(AsState(state_.get()));
  XXH3_64bits_reset_withSeed(AsState(state_.get()), seed_);
  return hash;
}

void Hasher::Deleter::operator()(void* state) const { XXH3_freeState(AsState(state)); }

}  // namespace leasekv
