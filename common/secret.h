#pragma once

#include <sys/random.h>

#include <string_view>

#include "common/bytes.h"
#include "common/result.h"

namespace leasekv {

// A value that cannot be guessed.
template <Wire T>
Result<T> RandomSecret() {
  T value;
  if (getentropy(&value, sizeof(T)) != 0) return SystemError("get random bytes");
  return value;
}

// Compares in constant time, so that timing does not reveal where the first difference is.
inline bool SecretsMatch(std::string_view offered, std::string_view secret) {
  size_t difference = offered.size() ^ secret.size();
  for (size_t i = 0; i < offered.size() && !secret.empty(); ++i) {
    difference |= static_cast<unsigned char>(offered[i] ^ secret[i % secret.size()]);
  }
  return difference == 0;
}

}  // namespace leasekv
