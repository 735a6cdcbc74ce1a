#pragma once

#include <map>
#include <memory>
#include <unordered_map>
#include <vector>

#include "proto/server_time.h"
#include "server/lease/mailbox.h"

namespace leasekv::server {

// A pending write's claim on its key, or a flush's claim on all keys. While the claim exists, no
// read lease is granted on those keys, so a stream of readers cannot starve the write.
struct Claim {
  std::shared_ptr<Mailbox> writer;  // Woken when the key's last lease is given back. May be null.
};

// What a watcher is told, as the version of a RecordId.
enum class Notice : uint64_t {
  kChanged,
  kMayHaveChanged,  // A write has found no record, which may have been evicted.
  kFlushed,         // It names no key.
};

// Tracks who holds read leases on one partition's keys. A lease is removed only when its holder
// gives it back, its holder gives back all leases, or it expires. Calls must not overlap.
class HolderTable {
 public:
  using Holder = std::shared_ptr<Mailbox>;

  explicit HolderTable(size_t capacity) : capacity_(capacity) {}

  // How many holders the key would have if `holder` got a lease. Zero if no lease can be granted,
  // because a write is waiting or the table is full.
  uint32_t SharersWith(const Holder& holder, uint64_t key_hash, proto::ServerTime now);

  // Requires that SharersWith has just allowed it.
  void Grant(const Holder& holder, const proto::RecordId& record, proto::ServerTime until);

  void GiveBack(const Holder& holder, const proto::RecordId& record);

  // Returns true if the key has no live lease. Otherwise recalls its leases and sets `claim`, which
  // the caller must pass to each retry and keep until its write is over.
  bool Recall(uint64_t key_hash, const Holder& writer, std::shared_ptr<Claim>& claim,
              proto::ServerTime now);

  // Sets `claim` even if no lease is held, for a write that will take a while.
  void StopGranting(uint64_t key_hash, const Holder& writer, std::shared_ptr<Claim>& claim);

  // Like Recall, for every key.
  bool RecallAll(const std::shared_ptr<Claim>& claim, proto::ServerTime now);

  // A watcher is a holder that no write waits for: it is told afterwards. It must not hold leases
  // too, and it watches a key until it gets a kChanged.
  void Watch(const Holder& watcher, uint64_t key_hash) { watchers_[key_hash][watcher] = false; }
  void Unwatch(const Holder& watcher, uint64_t key_hash);
  // These follow a change that readers can see.
  void Notify(uint64_t key_hash, Notice notice) {
    if (!watchers_.empty()) NotifyWatchers(key_hash, notice);
  }
  void NotifyOfFlush();

  // Removes ended leases from the next part of the table.
  void Sweep(proto::ServerTime now);

  struct Held {
    proto::ServerTime until;
    bool recalled;
  };
  std::vector<Held> LeasesOn(uint64_t key_hash, proto::ServerTime now);

  size_t size() const { return size_; }
  uint64_t recalls() const { return recalls_; }

 private:
  struct Lease {
    bool IsOver(proto::ServerTime now) const { return now >= until || holder->released(); }

    Holder holder;
    uint64_t version;
    proto::ServerTime until;
    bool recalled = false;
  };
  // Thousands of clients may hold one key, so a holder's lease is found by binary search.
  struct Key {
    std::vector<Lease>::iterator PlaceOf(const Holder& holder);
    Lease* Find(const Holder& holder);

    std::vector<Lease> leases;  // By the holder's serial. Never empty; some may have ended.
    uint32_t visits = 0;        // Calls of Visit since the last DropEnded.
    bool all_recalled = false;
  };
  using Keys = std::unordered_map<uint64_t, Key>;

  // These erase a key that has no lease left, and return whether the key is still in the table.
  bool Visit(Keys::iterator key, proto::ServerTime now);
  bool DropEnded(Keys::iterator key, proto::ServerTime now);
  bool HasLiveLease(Keys::iterator key, proto::ServerTime now);
  bool DropFrom(Keys::iterator key, std::vector<Lease>::iterator first);

  void SweepBuckets(size_t count, decltype(&HolderTable::Visit) sweep, proto::ServerTime now);
  void SendRecalls(uint64_t key_hash, Key& key, proto::ServerTime now);
  void NotifyWatchers(uint64_t key_hash, Notice notice);
  bool IsClaimed(uint64_t key_hash) const;

  const size_t capacity_;
  size_t size_ = 0;
  Keys keys_;
  // Each with whether it has had a kMayHaveChanged, which it gets only once.
  std::unordered_map<uint64_t, std::map<Holder, bool>> watchers_;
  std::unordered_multimap<uint64_t, std::weak_ptr<Claim>> claims_;
  std::vector<std::weak_ptr<Claim>> flush_claims_;
  size_t next_bucket_to_sweep_ = 0;
  uint64_t recalls_ = 0;
};

}  // namespace leasekv::server
