#pragma once

#include <cstdint>

#include "proto/server_time.h"
#include "server/store/arena.h"

namespace leasekv::server {

using proto::ServerTime;

// Decides which of a store's records are under lease, and which to evict next. It owns each
// record's Links and lease word.
class ResidencyPolicy {
 public:
  virtual ~ResidencyPolicy() = default;

  virtual void OnMiss(uint64_t key_hash) = 0;
  virtual void OnInsert(Block record, uint64_t key_hash, ServerTime now) = 0;
  virtual void OnRenew(Block record, uint64_t key_hash, ServerTime now) = 0;
  virtual void OnFirstRead(Block record, uint64_t key_hash,
                           ServerTime now) = 0;  // Of an unread one.

  // Every record leaves through one of these. OnDelete also covers flushes and expiry.
  virtual void OnEvict(Block record, uint64_t key_hash, ServerTime now) = 0;
  virtual void OnDelete(Block record, uint64_t key_hash) = 0;

  // Called after a write or a move. `record` has inherited the Links and lease word of the record
  // that it replaces, whose charge was `old_charge`.
  virtual void OnReplace(Block record, uint64_t old_charge, ServerTime now) = 0;

  // Rules out eviction until at least `time`. Returns false if the record cannot get a lease.
  virtual bool Promise(Block record, uint64_t key_hash, ServerTime time, ServerTime now) = 0;

  // Ends the leases whose term is over.
  virtual void Advance(ServerTime now) = 0;

  // Ends leases that are held but no longer promised, until at most `bytes` are leased.
  // Returns whether that was enough.
  virtual bool ReduceTo(uint64_t bytes, ServerTime now) = 0;

  // Keeps new leases from covering this much memory, which transfers have pinned.
  virtual void SetAside(uint64_t bytes) = 0;

  // The record without a lease that is least worth keeping, or kNoBlock.
  virtual Block NextVictim(ServerTime now) = 0;
  // Takes such a record out of line, until it is renewed or the store evicts it.
  virtual void Park(Block victim) = 0;

  // For a restart in the same memory: all that it needs to go on where it stopped.
  virtual void Persist(Archive& archive) = 0;
  // For one in new memory, in place of OnInsert. The record has the lease word that some former
  // policy gave it. Records come in the order of their grants.
  virtual void OnRestore(Block record, uint64_t key_hash, ServerTime now) = 0;

  virtual uint64_t leased_bytes() const = 0;
  virtual uint64_t target_bytes() const = 0;  // k.
  virtual uint64_t denials() const = 0;
  virtual Duration term() const = 0;
};

}  // namespace leasekv::server
