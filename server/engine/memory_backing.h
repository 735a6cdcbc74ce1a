#pragma once

#include "server/engine/backing.h"

namespace leasekv::server {

// For a cache, where a key that is not in the store does not exist.
class MemoryBacking final : public Backing {
 public:
  MemoryBacking(const Layout& layout, const proto::Geometry& geometry, Partitions partitions)
      : layout_(layout), geometry_(geometry), partitions_(partitions) {}

  bool durable() const override { return false; }
  Resolved Resolve(LockedKey& locked) override { return {.visible = locked.resident()}; }
  Result<Committed> Commit(LockedKey& locked, const Change& change, Record current) override;
  bool Reserve(LockedKey& locked) override;

  Progress Flush(Execution& execution) override;
  Progress ListKeys(Execution& execution, ServerTime now) override;
  Progress Backup(Execution& execution) override;

 private:
  Status NoRoom(const LockedKey& locked) const;

  const Layout layout_;
  const proto::Geometry geometry_;
  const Partitions partitions_;
};

}  // namespace leasekv::server
