#pragma once

#include "client/core/job.h"

namespace leasekv::client {

// Client::WriteAtomically, as one transaction. It keeps a copy of what it is given.
class AtomicBatch {
 public:
  AtomicBatch() = default;
  explicit AtomicBatch(std::span<const AtomicWrite> writes) {
    for (const AtomicWrite& write : writes) Add(write);
  }

  // A write that is invalid, or one too many, makes Run fail.
  void Add(const AtomicWrite& write);
  Task Run(Job& job) const;

 private:
  Status Append(const AtomicWrite& write);

  Status refusal_;
  std::string steps_;
  std::vector<std::pair<size_t, size_t>> keys_;  // The offset and size of each, in `steps_`.
};

}  // namespace leasekv::client
