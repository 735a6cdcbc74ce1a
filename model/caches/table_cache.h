#pragma once

#include "model/caches/cache.h"
#include "model/caches/table.h"

namespace leasekv::model {

// The serving loop of a cache kept in a Table. `Policy` derives from it and provides
// `bool Hits(const Request&)`, which is inlined.
template <typename Policy, typename Fields = NoFields>
class TableCache : public Cache {
 public:
  explicit TableCache(Capacity capacity) : capacity_(capacity.amount) {}

  uint64_t Serve(std::span<const Request> requests) final {
    constexpr size_t kLead = 8;  // Requests that take about as long as a read from memory.
    uint64_t hits = 0;
    for (size_t i = 0; i < requests.size(); ++i) {
      if (i + 2 * kLead < requests.size()) {
        table_.PrefetchBucket(requests[i + 2 * kLead].key);
        table_.PrefetchEntry(requests[i + kLead].key);
      }
      hits += static_cast<Policy*>(this)->Hits(requests[i]);
    }
    return requests.size() - hits;
  }

 protected:
  const uint64_t capacity_;
  Table<Fields> table_;
};

}  // namespace leasekv::model
