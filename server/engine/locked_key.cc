#include "server/engine/locked_key.h"

namespace leasekv::server {
namespace {

using Kind = Change::Kind;
using Room = Store::Room;

const std::shared_ptr<Mailbox>& WriterOf(const Operation& write) {
  static const std::shared_ptr<Mailbox> nobody;
  return write.mailbox != nullptr ? *write.mailbox : nobody;
}

}  // namespace

LockedKey::LockedKey(const Setting& setting, Partition& partition, Key key, Operation& operation,
                     ServerTime reading)
    : setting_(setting),
      partition_(partition),
      lock_(partition.mutex),
      key_(key),
      operation_(operation),
      now_(partition.AdvanceTo(reading)),
      store_(partition.store),
      record_(store_.Find(key, proto::IsWrite(operation.op) ? Intent::kWrite : Intent::kRead)) {
  if (current() != nullptr && current()->expiry() <= now_) {
    Remove();
    ++partition_.expirations;
  }
}

Progress LockedKey::Advance() {
  Change change = Decide(operation_, current(), now_);
  if (current() != nullptr) {
    const bool outdates = change.Outdates(*current());
    if ((outdates && !RecallReadLeases()) || !FetchValue()) return Progress::kWaiting;
    if (outdates) partition_.write_rates.OnRewrite(key_.hash, now_);
    if (change.kind == Kind::kRemove) Remove();
    if (change.kind == Kind::kAmend) Amend(change.attributes);
  }
  if (change.stores()) {
    const Room room = StoreValue(change);
    record_ = store_.Find(key_);
    // An upload that waited for room might be waiting for its own pin.
    if (room == Room::kWait && !operation_.upload) return Progress::kWaiting;
    if (room != Room::kFound) {
      operation_.status = NoRoom();
      return Advance();
    }
    ++partition_.writes;
    operation_.renews = false;  // The store has told the policy.
  }
  Conclude(std::move(change.status));
  return Progress::kDone;
}

// Eviction and expiry need no recall: a read lease ends before the residency lease and the TTL do.
bool LockedKey::RecallReadLeases() {
  return partition_.holders.Recall(key_.hash, WriterOf(operation_), operation_.claim, now_);
}

bool LockedKey::FetchValue() {
  if (!proto::Fetches(operation_.op) || operation_.small_value == nullptr) return true;
  const std::string_view value = current()->value();
  if (value.size() <= proto::kMaxReplyBody) {
    operation_.small_value->assign(value);
    return true;
  }
  if (!TakeTurn(value.size(), [&] { return store_.Pin(record_); })) return false;
  operation_.large_value = std::make_unique<PinnedValue>(partition_, record_);
  return true;
}

Room LockedKey::StoreValue(const Change& change) {
  Attributes attributes = change.attributes;
  attributes.version = TakeVersion();
  const Upload* upload = operation_.upload.get();
  const std::string_view value =
      change.value.value_or(upload != nullptr ? upload->value() : operation_.value);
  if (change.kind != Kind::kPut) {
    return change.kind == Kind::kAppend ? store_.Extend(key_, {}, value, attributes, now_)
                                        : store_.Extend(key_, value, {}, attributes, now_);
  }
  if (upload != nullptr) {
    store_.Publish(upload->block(), key_, upload->value_hash(), attributes, now_);
    return Room::kFound;
  }
  return store_.Put(key_, value, attributes, KeepsOld(), now_);
}

void LockedKey::Amend(Attributes attributes) {
  if (attributes.version == 0) attributes.version = TakeVersion();
  if (attributes != Attributes::Of(*current())) store_.Amend(record_, attributes);
}

void LockedKey::Conclude(Status status) {
  const bool refused = status.code() == Code::kNoRoom || status.code() == Code::kInvalidArgument;
  if (refused && proto::CarriesValue(operation_.op)) ++partition_.refused;
  if (proto::Fetches(operation_.op))
    ++(status.ok() ? partition_.served_gets : partition_.served_misses);
  operation_.status = std::move(status);
  if (!operation_.status.ok() || current() == nullptr) return;

  operation_.value_size = current()->value_size;
  operation_.flags = current()->flags;
  operation_.version = current()->version;
  operation_.entry = store_.EntryFor(record_, key_.hash);
  if (operation_.renews) store_.NoteUse(record_, now_);
  if (operation_.lease_for > 0ns &&
      !partition_.policy->Promise(record_, now_ + operation_.lease_for, now_)) {
    operation_.status = Error(Code::kNotLeased,
                              "the key is stored, but may be evicted at any time, since leases "
                              "cover all the memory that they may; use a shorter lease_for, or "
                              "give the server more --memory and no fixed --lease_term");
  }
}

Progress LockedKey::BeginUpload() {
  // A write that is bound to fail evicts nothing.
  operation_.status = Decide(operation_, current(), now_).status;
  if (!operation_.status.ok()) return Progress::kDone;
  // Memory that is pinned while a lease runs out would hold up transfers of other keys.
  partition_.holders.StopGranting(key_.hash, WriterOf(operation_), operation_.claim);
  if (!RecallReadLeases()) return Progress::kWaiting;
  // Or other writes might evict what a compare-and-set compares with, while its value arrives.
  if (current() != nullptr) store_.NoteUse(record_, now_);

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

// Runs `try_pin` unless the value is large and another transfer has waited longer. Returns whether
// it succeeded.
template <typename TryPin>
bool LockedKey::TakeTurn(size_t value_size, TryPin try_pin) {
  if (store_.IsSmallTransfer(value_size)) return try_pin();
  const std::shared_ptr<const void> first = partition_.first_in_line.lock();
  if (first && first != operation_.place_in_line) return false;
  if (try_pin()) {
    operation_.place_in_line.reset();
    return true;
  }
  if (!first) partition_.first_in_line = operation_.place_in_line = std::make_shared<char>();
  return false;
}

uint64_t LockedKey::TakeVersion() {
  return std::exchange(partition_.next_version,
                       partition_.next_version + setting_.layout.partitions);
}

Status LockedKey::NoRoom() const {
  return Error(Code::kNoRoom, "a value of ", FormatSize(operation_.value_size),
               " does not fit beside the leased records; values up to ",
               FormatSize(setting_.layout.assured_value_bytes),
               " always fit when they are simply set, so send smaller ones or give the server more "
               "--memory");
}

}  // namespace leasekv::server
