#pragma once

#include "server/engine/backing.h"

namespace leasekv::server {

// For a cache, where a key that is not in the store does not exist.
class MemoryBacking : public Backing {
 public:
  // If set, it is told where a large value is about to go.
  using BeforeUpload = std::function<void(std::span<const char>)>;

  MemoryBacking(const Layout& layout, const proto::Geometry& geometry, Partitions partitions,
                BeforeUpload before_upload)
      : layout_(layout),
        geometry_(geometry),
        partitions_(partitions),
        before_upload_(std::move(before_upload)) {}

  bool durable() const override { return false; }
  Resolved Resolve(LockedKey& locked) override { return {.visible = locked.resident()}; }
  Result<Committed> Commit(LockedKey& locked, const Change& change, Record current) override;
  Result<Committed::State> CommitTogether(std::span<const Edit> edits,
                                          Execution& execution) override;
  Progress Reserve(LockedKey& locked) override;

  Progress Flush(Execution& execution) override;
  Progress ListKeys(Execution& execution, ServerTime now) override;
  Progress Backup(Execution& execution) override;

 protected:
  Status NoRoom(const LockedKey& locked) const;

  const Layout layout_;
  const proto::Geometry geometry_;
  const Partitions partitions_;

 private:
  const BeforeUpload before_upload_;
};

}  // namespace leasekv::server
