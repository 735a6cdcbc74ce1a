#pragma once

#include "server/engine/operation.h"

namespace leasekv::server {

// One operation's key with its partition locked, and the steps that the operation takes on it.
class LockedKey {
 public:
  struct Setting {
    const Layout& layout;
    const proto::Geometry& geometry;
  };

  LockedKey(const Setting& setting, Partition& partition, Key key, Operation& operation,
            ServerTime reading);

  // See Engine::Advance and Engine::BeginUpload.
  Progress Advance();
  Progress BeginUpload();

 private:
  // Null if the key is absent, or its TTL has ended it.
  const proto::RecordHeader* current() const {
    return record_ == kNoBlock ? nullptr : &store_.records().header(record_);
  }

  // Only a plain set may make its room by evicting the record that it replaces.
  bool KeepsOld() const { return operation_.op != proto::Op::kSet; }

  bool RecallReadLeases();
  bool FetchValue();
  Store::Room StoreValue(const Change& change);
  void Amend(Attributes attributes);
  void Remove() { store_.Remove(std::exchange(record_, kNoBlock)); }
  void Conclude(Status status);
  uint64_t TakeVersion();
  Status NoRoom() const;

  template <typename TryPin>
  bool TakeTurn(size_t value_size, TryPin try_pin);

  const Setting setting_;
  Partition& partition_;
  const std::lock_guard<std::mutex> lock_;
  const Key key_;
  Operation& operation_;
  const ServerTime now_;
  Store& store_;
  Block record_;
};

}  // namespace leasekv::server
