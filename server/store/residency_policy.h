#pragma once

#include <cstdint>

#include "proto/server_time.h"
#include "server/store/arena.h"

namespace leasekv::server {

using proto::ServerTime;

// Decides which of a store's records are under lease, and which goes next. It owns each record's
// Links and lease word.
class ResidencyPolicy {
 public:
  virtual ~ResidencyPolicy() = default;

  virtual void OnMiss(uint64_t key_hash) = 0;
  virtual void OnInsert(Block record, uint64_t key_hash, ServerTime now) = 0;
  virtual void OnRenew(Block record, uint64_t key_hash, ServerTime now) = 0;
  virtual void OnFirstRead(Block record, uint64_t key_hash,
                           ServerTime now) = 0;  // Of an unread one.

  // A record leaves by one of these two. The second is also for a flush, and the end of a TTL.
  virtual void OnEvict(Block record, uint64_t key_hash, ServerTime now) = 0;
  virtual void OnDelete(Block record, uint64_t key_hash) = 0;

  // After a write or a move: `record` has the Links and lease word of one that had `old_charge`.
  virtual void OnReplace(Block record, uint64_t old_charge, ServerTime now) = 0;

  // Promises the record until `time` at least, for a read lease. False if it cannot have a lease.
  virtual bool Promise(Block record, uint64_t key_hash, ServerTime time, ServerTime now) = 0;

  // Ends the leases whose time has come.
  virtual void Advance(ServerTime now) = 0;

  // Ends leases that are held but no longer promised, until at most `bytes` are leased.
  // Returns whether that was enough.
  virtual bool ReduceTo(uint64_t bytes, ServerTime now) = 0;

  // Keeps new leases off this much memory, which transfers are using.
  virtual void SetAside(uint64_t bytes) = 0;

  // The record without a lease that is least worth keeping, or kNoBlock.
  virtual Block NextVictim(ServerTime now) = 0;

  virtual uint64_t leased_bytes() const = 0;
  virtual uint64_t target_bytes() const = 0;  // k.
  virtual uint64_t denials() const = 0;
  virtual Duration term() const = 0;
};

}  // namespace leasekv::server
