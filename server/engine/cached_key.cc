#include "server/engine/cached_key.h"

namespace leasekv::server {

using Kind = Change::Kind;
using Room = Store::Room;

Progress CachedKey::Advance() {
  // BeginUpload has turned it away and its value is gone, even if the key has come here since.
  const Code code = operation_.status.code();
  if (code == proto::kMoved || code == proto::kWrongList) return Progress::kDone;
  if (Status moved = CheckOwnership(); !moved.ok()) {
    operation_.status = std::move(moved);
    return Progress::kDone;
  }
  Change change = Decide(resident());
  if (resident() != nullptr) {
    const bool outdates = change.Outdates(*resident());
    if ((outdates && !RecallReadLeases()) || !FetchResidentValue()) return Progress::kWaiting;
    if (outdates) partition_.write_rates.OnRewrite(key_.hash, now_);
    if (change.kind == Kind::kRemove) Remove();
    if (change.kind == Kind::kAmend) Amend(change);
  }
  if (change.stores()) {
    const Room room = StoreValue(change);
    record_ = store_.Find(key_);
    // An upload that waited for room might be waiting for its own pin.
    if (room == Room::kWait && ReservedUpload() == nullptr) return Progress::kWaiting;
    if (room != Room::kFound) {
      operation_.status = NoRoom();
      return Advance();
    }
    ++partition_.writes;
    NoteIfLeaving();
    operation_.renews = false;  // The store has told the policy.
  }
  Conclude(std::move(change.status), resident());
  if (operation_.status.ok() && resident() != nullptr) NoteSuccess();
  return Progress::kDone;
}

Status CachedKey::CheckOwnership() const {
  if (setting_.ownership == nullptr) return {};
  return setting_.ownership->CheckKey(shard_, now_);
}

void CachedKey::NoteIfLeaving() {
  if (setting_.ownership == nullptr) return;
  // If the shard was sealed just now, its keys are taken only after this lock is given up.
  if (setting_.ownership->state(shard_) != Ownership::State::kOwned)
    partition_.leaving.Add(shard_, key_.hash, store_);
}

Room CachedKey::StoreValue(const Change& change) {
  Attributes attributes = change.attributes;
  attributes.version = NewVersion(change);
  const std::string_view value = change.value.value_or(operation_.whole_value());
  if (change.kind != Kind::kPut) {
    return change.kind == Kind::kAppend ? store_.Extend(key_, {}, value, attributes, now_)
                                        : store_.Extend(key_, value, {}, attributes, now_);
  }
  if (const Upload* upload = ReservedUpload()) {
    return store_.Publish(upload->block(), key_, upload->value_hash(), attributes, now_);
  }
  return store_.Put(key_, value, attributes, KeepsOld(), now_);
}

void CachedKey::Amend(const Change& change) {
  Attributes attributes = change.attributes;
  if (attributes.version == 0) attributes.version = NewVersion(change);
  if (attributes != Attributes::Of(*resident())) store_.Amend(record_, attributes);
}

Progress CachedKey::BeginUpload() {
  // A write that is bound to fail evicts nothing, nor does one that is another member's to do.
  if (Status moved = CheckOwnership(); !moved.ok()) {
    ByteBudget* budget = operation_.forwarding_budget;
    if (budget == nullptr || budget->used_up()) {
      operation_.status = std::move(moved);
    } else {
      operation_.upload = std::make_unique<Upload>(
          std::make_shared<Image>("", operation_.value_size, budget->Take(operation_.value_size)));
    }
    return Progress::kDone;
  }
  operation_.status = Decide(resident()).status;
  if (!operation_.status.ok()) return Progress::kDone;
  // Memory that is pinned while a lease runs out would hold up transfers of other keys.
  partition_.holders.StopGranting(key_.hash, operation_.waiter(), operation_.claim);
  if (!RecallReadLeases()) return Progress::kWaiting;
  // Or other writes might evict what a compare-and-set compares with, while its value arrives.
  if (resident() != nullptr) store_.NoteUse(record_, key_.hash, now_);

  Store::Allocation allocation{Room::kWait};
  const bool decided = TakeTurn(operation_.value_size, [&] {
    allocation = store_.Reserve(key_, operation_.value_size, KeepsOld(), now_);
    return allocation.room != Room::kWait;
  });
  if (!decided) return Progress::kWaiting;
  if (allocation.room == Room::kNever) {
    operation_.status = NoRoom();
  } else {
    operation_.upload =
        std::make_unique<Upload>(partition_, allocation.block, setting_.geometry.seal_seed);
  }
  return Progress::kDone;
}

Status CachedKey::NoRoom() const {
  return Error(Code::kNoRoom, "a value of ", FormatSize(operation_.value_size),
               " does not fit beside the leased records; values up to ",
               FormatSize(setting_.layout.assured_value_bytes),
               " always fit when they are simply set, so send smaller ones or give the server more "
               "--memory");
}

}  // namespace leasekv::server
