#pragma once

#include "server/engine/backing.h"
#include "server/engine/disk.h"

namespace leasekv::server {

// For a durable store, where the disk has every key and the memory some of them. It starts jobs on
// the disk, and brings the store into line when they end. A job holds all that it needs, since its
// command may be abandoned.
//
// What keeps the store and the disk in step:
//   1. A record enters the store only from a load or a commit that has ended.
//   2. No load starts while its key is being written, and a write disowns the load under way.
class DiskBacking final : public Backing {
 public:
  DiskBacking(Disk& disk, const Layout& layout, Partitions partitions, Duration trust_term)
      : disk_(disk), layout_(layout), partitions_(partitions), trust_term_(trust_term) {}

  // disk_backing.cc: the steps on a key.
  bool durable() const override { return true; }
  Resolved Resolve(LockedKey& locked) override;
  bool MayCommit(const LockedKey& locked) const override {
    return locked.partition.wipes == 0 && !commits_.used_up();
  }
  Result<Committed> Commit(LockedKey& locked, const Change& change, Record current) override;
  Progress Reserve(LockedKey& locked) override;
  Status Await(LockedKey& locked) override;
  void Promote(LockedKey& locked, Record current) override;
  std::shared_ptr<HeldValue> Hold(LockedKey& locked, Record current) override;
  void Release(LockedKey& locked) override {
    locked.partition.on_disk.Release(locked.state.on_disk);
  }

  // disk_jobs.cc: what the disk does, and what follows when it has.
  Result<Committed::State> CommitTogether(std::span<const Edit> edits,
                                          Execution& execution) override;
  Progress Resume(Execution& execution) override;
  Progress Flush(Execution& execution) override;
  Progress ListKeys(Execution& execution, ServerTime now) override;
  Progress Backup(Execution& execution) override;
  void Dispatch() override { disk_.Dispatch(); }
  void AddStats(proto::Stats& stats) const override;

 private:
  std::optional<Record> Visible(const LockedKey& locked) const;

  Status CheckSize(uint64_t value_size) const;

  // These two need the partition's lock.
  Status StartLoad(Partition& partition, const DiskTable::Ref& key);
  Status StartCommit(Partition& partition, const DiskTable::Ref& key,
                     const std::shared_ptr<Image>& image, Duration lease_for);
  void OnLoad(Partition& partition, DiskTable::Ref& key, DiskJob& job, const Disk::Found& found);
  void EndFlush(proto::Databases wiped);
  // `start` hands the disk a job that only this command waits for.
  static Progress RunAlone(Execution& execution,
                           const std::function<Status(const std::shared_ptr<DiskJob>&)>& start);

  Disk& disk_;
  const Layout layout_;
  const Partitions partitions_;
  const Duration trust_term_;

  // A command takes from these in this order, so none waits for what a later one holds. The
  // first two count values over one message, and have room for one beside a stalled client's.
  ByteBudget uploads_{kHeapTransferBytes + 16 * kMiB};
  ByteBudget loads_{kHeapTransferBytes + 16 * kMiB};
  ByteBudget commits_{4 * kMiB};
};

}  // namespace leasekv::server
