#pragma once

#include <mutex>
#include <span>
#include <vector>

#include "server/engine/partition.h"

namespace leasekv::server {

// What a transaction leaves under one key.
struct Edit {
  Partition* partition;
  Key key;
  std::shared_ptr<Image> image;  // Null deletes.
  // It builds on the resident record, so no reader may see that evicted first.
  bool needs_resident = false;
};

// Holds the locks of several partitions. All take them in one order.
class PartitionLocks {
 public:
  explicit PartitionLocks(std::vector<Partition*> partitions);
  ~PartitionLocks();

  // Brings all their clocks to one time, which is not before `reading`.
  ServerTime AdvanceTo(ServerTime reading) const;

 private:
  std::vector<Partition*> partitions_;
  std::vector<std::unique_lock<std::mutex>> locks_;
};

// The arena that the edits' records take.
uint64_t BytesOfRecords(std::span<const Edit> edits);

// Makes all of the edits, or none. No one-sided reader sees one of them made, and afterwards
// another not made. Their keys must differ, and their partitions be locked.
Store::Room PublishTogether(std::span<const Edit> edits);

}  // namespace leasekv::server
