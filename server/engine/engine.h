#pragma once

#include <atomic>
#include <functional>
#include <memory>
#include <mutex>
#include <span>
#include <vector>

#include "common/clock.h"
#include "proto/messages.h"
#include "proto/renewal.h"
#include "server/engine/backing.h"
#include "server/engine/cache_device.h"
#include "server/engine/disk.h"
#include "server/engine/engine_state.h"
#include "server/engine/list_membership.h"
#include "server/engine/memory_backing.h"
#include "server/engine/ownership.h"

namespace leasekv::server {

class FormerRegion;
class Pipeline;

struct EngineOptions {
  LeaseOptions lease;
  ReadLeaseOptions read_leases;
  Duration trust_term = proto::kTrustTerm;
  StoreObserver* observer = nullptr;
  MemoryBacking::BeforeUpload before_upload;
};

// Random, and new at each start that has no former records.
struct Secrets {
  uint64_t hash_seed;
  uint64_t seal_seed;
};

// What an engine needs to know of the servers that came before it, and to tell those after it.
struct Succession {
  // Versions follow the clock, so that they rise across restarts and from member to member. This is
  // what a lasting clock read when the engine's own read zero.
  Duration version_origin{0};

  // For how long from the engine's making a client may still be reading a former server's memory,
  // if that is not this one's. It is at most one trust term.
  Duration silence = Duration::max();

  // Is told, before a reply grants trust, that clients may trust this server for so much longer.
  std::function<void(Duration)> record_trust = [](Duration) {};
};

// Holds the records and their leases, and runs commands on them for every port. Any thread may call
// it. It never blocks and does no I/O: a command that cannot finish yet says so, and is advanced
// again.
//
// It is silent at first, for as long as a client could still be reading the memory of a server that
// had this address before: one trust term, unless Succeed says less.
class Engine {
 public:
  // `region` is layout.region_bytes() of zeros.
  Engine(char* region, const Layout& layout, const Secrets& secrets, const EngineOptions& options,
         Clock& clock)
      : Engine(region, Contents::kZeros, layout, secrets, options, clock, clock.Now()) {}

  // It comes before any command.
  void Succeed(Succession succession);
  Duration silence() const { return std::max(silent_until_ - made_at_, 0ns); }
  Duration uptime() const { return Now() - made_at_; }

  // restart.cc: for a server that keeps its records through a restart.

  // Goes on from an engine that had the same clock. With Contents::kSaved, `region` is that one's,
  // and the state must have its internals. Otherwise MoveIn should follow.
  Engine(char* region, Contents contents, const Layout& layout, const EngineState& former,
         const EngineOptions& options, Clock& clock);
  // Equal only if one engine can take over the other's internals.
  static uint64_t Fingerprint(const Layout& layout, const LeaseOptions& options);
  // Copies the most valuable records that fit, before any command. Returns how many did not.
  // Now and then it tells `expect` where it is writing.
  uint64_t MoveIn(FormerRegion& former, std::span<const Chains::Pair> chains,
                  const MemoryBacking::BeforeUpload& expect = nullptr);
  // No other call may be under way, or follow.
  EngineState Save();

  // Makes it a store: `disk` has every key, and the memory the best of them. It comes before any
  // command. The disk must end its work before this is destroyed.
  void KeepOn(Disk& disk);
  // Has a cache keep what it evicts on `device`. The same rules hold as for KeepOn.
  void EvictTo(CacheDevice& device);
  bool durable() const { return backing_->durable(); }

  // A member of a cluster is in no list: its clients all count as having one server.
  ListMembership& list() { return list_; }

  const Layout& layout() const { return layout_; }
  const proto::Geometry& geometry() const { return geometry_; }
  // The trust term that a reply sent now grants. Zero while the engine is silent.
  Duration TrustTermAt(ServerTime now) const {
    return IsSilentAt(now) ? 0ns : WithinAuthority(trust_term_, now);
  }

  // The same, for a reply that is then sent.
  Duration GrantTrust(ServerTime now) {
    if (now >= trust_recorded_until_.load(std::memory_order_acquire)) RecordTrust(now);
    return TrustTermAt(now);
  }
  ServerTime Now() const { return ServerTime(clock_.Now() - time_zero_); }

  // In these calls `now` is a reading of Now() taken after the request arrived.

  Progress Advance(Execution& execution, ServerTime now);

  // Comes before Advance for a value that arrives in parts. When done, the execution has an
  // upload to append them to, or else is bound to fail and the parts may be dropped.
  Progress BeginUpload(Execution& execution, ServerTime now);

  // Sends the writes so far to the disk. A thread that advances commands calls it after a burst.
  void Dispatch() { backing_->Dispatch(); }

  // Makes the commands on these keys that follow cheaper, and changes nothing.
  void Prefetch(std::span<const uint64_t> key_hashes, Intent intent);

  void Renew(const proto::RecordId& renewal, ServerTime now);

  // The term of the read lease granted, counted from `now`, or zero.
  Duration GrantReadLease(const std::shared_ptr<Mailbox>& holder,
                          const proto::LeaseRequest& request, uint32_t recall_cost, ServerTime now);
  void ReleaseReadLease(const std::shared_ptr<Mailbox>& holder, const proto::RecordId& record);

  // See HolderTable::Watch.
  void Watch(const std::shared_ptr<Mailbox>& watcher, uint64_t key_hash);
  void Unwatch(const std::shared_ptr<Mailbox>& watcher, uint64_t key_hash);

  // For TTLs that are given as dates. `offset` is as in Moment.
  void SetUnixOffset(Duration offset);

  // Lets leases end when no request comes.
  void Tick(ServerTime now);

  // Removes expired records and wipes freed memory, in a step that holds each lock briefly.
  // Returns how soon it wants to be called again.
  Duration Clean(ServerTime now);

  // handover.cc: for a member of a cluster.

  // From now on it answers only as the result says. It comes before any command.
  Ownership& JoinCluster();
  const Ownership* ownership() const { return ownership_.get(); }

  // Lists the keys of the shards that are leaving. It takes each lock briefly, but is slow.
  void ListLeavingKeys();
  uint64_t LeavingBytes(size_t shard);  // An estimate.
  void ForgetLeavingKeys(size_t shard);

  // Removes some of the records of a listed shard that is now foreign, once their read leases are
  // over, and appends them as MovedRecords. `clock_offset` is the receiver's clock less this one's.
  Progress TakeRecords(size_t shard, Duration clock_offset, std::string& stream, ServerTime now);

  Status CheckOffer(size_t shard, int64_t move, ServerTime now) const;
  // Returns how many records were lost for lack of room: this one, or those evicted for it.
  // It gives nothing if there will be room soon, and must then be called again.
  std::optional<uint64_t> Adopt(const proto::MovedRecord& head, std::string_view name,
                                std::string_view value, int64_t move, ServerTime now);

  // inspect.cc: for operators. These renew nothing.

  proto::Stats Stats();
  std::array<uint64_t, proto::kDatabases> CountRecords();  // Those in memory.
  // Whether no key is on a disk alone, or on another member.
  bool has_every_key_in_memory() const { return !is_index_incomplete_; }
  Result<proto::Stats> LeasesOf(std::string_view key, ServerTime now);

 private:
  Engine(char* region, Contents contents, const Layout& layout, const Secrets& secrets,
         const EngineOptions& options, Clock& clock, Instant time_zero);

  void Persist(Archive& archive, std::vector<uint64_t>& parked);
  Partition& PartitionOf(uint64_t hash) const;
  Chains::Evicted EvictTail(uint64_t hash, bool even_if_leased);
  void MarkIndexIncomplete();
  bool IsSilentAt(ServerTime now) const { return now < silent_until_; }
  void RecordTrust(ServerTime now);

  // The fence: nothing is promised beyond the member's authority, so nothing is left when that
  // ends.
  Duration WithinAuthority(Duration term, ServerTime now) const {
    return ownership_ ? std::min(term, ownership_->AuthorityLeft(now)) : term;
  }
  Progress RunPipeline(Execution& execution, Progress (Pipeline::*pass)(), ServerTime now);
  Progress RunTransaction(Execution& execution, ServerTime now);
  Progress BeginTransaction(Execution& execution);
  Progress Flush(Execution& execution, ServerTime now);

  const Layout layout_;
  const proto::Geometry geometry_;
  const ReadLeaseOptions read_lease_options_;
  const Duration trust_term_;
  std::mutex record_trust_mutex_;
  std::function<void(Duration)> record_trust_ = Succession().record_trust;
  std::atomic<ServerTime> trust_recorded_until_;  // Covers the replies that are sent before then.
  Clock& clock_;
  const Instant time_zero_;
  ServerTime made_at_;
  ServerTime former_leases_end_;
  ServerTime silent_until_{trust_term_};
  Chains chains_;
  std::vector<std::unique_ptr<Partition>> partitions_;
  ListMembership list_;
  bool is_index_incomplete_ = false;
  // For transactions that are longer than a message.
  ByteBudget long_transactions_{kHeapTransferBytes};
  ByteBudget long_replies_{kHeapTransferBytes};
  ByteBudget loaded_records_{kHeapTransferBytes};
  std::unique_ptr<Backing> backing_;
  std::unique_ptr<Ownership> ownership_;
};

}  // namespace leasekv::server
