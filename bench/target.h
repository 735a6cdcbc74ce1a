#pragma once

#include <array>
#include <functional>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "common/clock.h"
#include "common/result.h"
#include "leasekv/client.h"

namespace leasekv::bench {

// The writes other than a plain set.
enum class Edit : uint8_t {
  kDelete,
  kAdd,      // A set, if the key is absent.
  kReplace,  // A set, if the key is present.
  kAppend,   // If the key is present. It keeps its TTL.
};

// As in memcached's protocol.
inline std::string_view NameOf(Edit edit) {
  constexpr std::array<std::string_view, 4> kNames = {"delete", "add", "replace", "append"};
  return kNames[static_cast<size_t>(edit)];
}

// One connection to the store under test, used by one thread at a time. The calls mean what
// Client's do: a miss is kNotFound, and a batch gives one result per key, in order. A TTL of zero
// means never.
class Target {
 public:
  virtual ~Target() = default;

  virtual Status Get(std::string_view key, std::string* value) = 0;
  virtual Status Set(std::string_view key, std::string_view value, Duration ttl) = 0;
  // Succeeds even if the condition fails, such as an add of a key that is present.
  virtual Status Apply(Edit edit, std::string_view key, std::string_view value, Duration ttl) = 0;
  virtual void GetBatch(std::span<const std::string_view> keys,
                        std::vector<GetResult>* results) = 0;
  virtual void SetBatch(std::span<const KeyValue> items, Duration ttl,
                        std::vector<Status>* results) = 0;

  // These store pages of a prompt. Each follows the one before it, and the first follows `after`,
  // unless that is empty. A store that has no chains sets them as it would any keys.
  virtual Status SetPage(std::string_view key, std::string_view value, Duration ttl,
                         std::string_view /*after*/) {
    return Set(key, value, ttl);
  }
  virtual void SetPages(std::span<const KeyValue> pages, Duration ttl, std::string_view /*after*/,
                        std::vector<Status>* results) {
    SetBatch(pages, ttl, results);
  }

  virtual std::string_view transport() const = 0;
  virtual Counters counters() const = 0;

  // Returns nothing if the store has no leases or does not answer.
  virtual std::optional<double> LeaseTermSeconds() { return std::nullopt; }
};

using TargetOpener = std::function<Result<std::unique_ptr<Target>>()>;

}  // namespace leasekv::bench
