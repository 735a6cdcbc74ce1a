#pragma once

#include "server/engine/disk.h"
#include "server/engine/operation.h"

namespace leasekv::server {

// The engine's side of a disk: it starts jobs, and brings the store into line when they end. A job
// holds all that it needs, since its operation may be abandoned.
//
// What keeps the store and the disk in step:
//   1. A record enters the store only from a load or a commit that has ended.
//   2. No load starts while its key is being written, and a write disowns the load under way.
class DurableTier {
 public:
  using Partitions = std::span<const std::unique_ptr<Partition>>;

  DurableTier(Disk& disk, const Layout& layout, Partitions partitions, Duration trust_term)
      : disk_(disk), layout_(layout), partitions_(partitions), trust_term_(trust_term) {}

  Disk& disk() const { return disk_; }

  // Whether every later server will find that this time has passed. None answers before the store's
  // clock is a trust term past its last recorded reading.
  bool HasPassedForGood(ServerTime time) const {
    return time - trust_term_ <= disk_.recorded_time();
  }

  // Ends the operation's wait, if its job is over. kPartial means that it has more to do.
  static Progress Resume(Operation& operation);

  // Gives the operation an upload, unless it must wait for memory.
  Progress BeginUpload(Operation& operation);

  // These need the partition's lock. The first three say whether something may start now.
  bool MayLoad(const Partition& partition, const KeyOnDisk& key) const;
  bool MayCommit(const Partition& partition) const;
  bool MaySend(Image& large) { return large.ChargeTo(loads_); }
  Status Load(Partition& partition, const DiskTable::Ref& key);
  Status Commit(Partition& partition, const DiskTable::Ref& key, std::shared_ptr<Image> image,
                Duration lease_for);

  // Operations that are not about one key. A flush must have recalled every read lease.
  Progress Flush(Operation& operation);
  Progress ListKeys(Operation& operation);
  Progress Backup(Operation& operation);

  void AddStats(proto::Stats& stats) const;

 private:
  void OnLoad(Partition& partition, DiskTable::Ref& key, DiskJob& job, const Disk::Found& found);
  void EndFlush(bool wiped);

  Disk& disk_;
  const Layout layout_;
  const Partitions partitions_;
  const Duration trust_term_;

  // An operation takes from these in this order, so none waits for what a later one holds. The
  // first two count values over one message, and have room for one beside a stalled client's.
  ByteBudget uploads_{proto::kMaxValueBytes + 16 * kMiB};
  ByteBudget loads_{proto::kMaxValueBytes + 16 * kMiB};
  ByteBudget commits_{4 * kMiB};
};

}  // namespace leasekv::server
