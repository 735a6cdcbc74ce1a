#pragma once

#include "server/engine/locked_key.h"

namespace leasekv::server {

// An operation's steps in a cache, where a key that is not in the store does not exist.
class CachedKey : LockedKey {
 public:
  using LockedKey::LockedKey;

  // See Engine::Advance and Engine::BeginUpload.
  Progress Advance();
  Progress BeginUpload();

 private:
  // Only a plain set may make its room by evicting the record that it replaces.
  bool KeepsOld() const { return operation_.op != proto::Op::kSet; }

  // The operation's upload, if it has a block in the store.
  const Upload* ReservedUpload() const {
    return operation_.upload && !operation_.upload->image() ? operation_.upload.get() : nullptr;
  }

  Status CheckOwnership() const;
  void NoteIfLeaving();
  Store::Room StoreValue(const Change& change);
  void Amend(const Change& change);
  Status NoRoom() const;

  const size_t shard_ = setting_.ownership != nullptr ? cluster::ShardOf(key_.bytes) : 0;
};

}  // namespace leasekv::server
