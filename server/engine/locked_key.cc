#include "server/engine/locked_key.h"

namespace leasekv::server {

using proto::Op;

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
  if (resident() != nullptr && resident()->expiry() <= now_)
    store_.Expire(std::exchange(record_, kNoBlock));
}

Change LockedKey::Decide(const proto::RecordHeader* current) const {
  const bool lost_ticket =
      operation_.op == Op::kFill && !partition_.fills.Holds(key_.hash, operation_.version);
  Change change = lost_ticket ? Change::Failure(Code::kVersionMismatch)
                              : server::Decide(operation_, current, now_);
  const bool writes = current != nullptr ? change.Outdates(*current) : change.stores();
  if (Status refusal = setting_.list.Admit(operation_.list_id, writes); !refusal.ok())
    change = Change::Failure(std::move(refusal));
  return change;
}

// Eviction and expiry need no recall: a read lease ends before the residency lease and the TTL do.
bool LockedKey::RecallReadLeases() {
  return partition_.holders.Recall(key_.hash, operation_.waiter(), operation_.claim, now_);
}

bool LockedKey::FetchResidentValue() {
  if (!proto::Fetches(operation_.op) || operation_.small_value == nullptr) return true;
  const std::string_view value = resident()->value();
  if (value.size() <= proto::kMaxReplyBody) {
    operation_.small_value->assign(value);
    return true;
  }
  if (!TakeTurn(value.size(), [&] { return store_.Pin(record_); })) return false;
  operation_.large_value = std::make_shared<PinnedValue>(partition_, record_);
  return true;
}

void LockedKey::Conclude(Status status, const proto::RecordHeader* current) {
  const Op op = operation_.op;
  const bool refused = status.code() == Code::kNoRoom || status.code() == Code::kInvalidArgument;
  if (refused && proto::CarriesValue(op)) ++partition_.refused;
  if (proto::Fetches(op) && status.IsNotFound()) partition_.policy->OnMiss(key_.hash);
  if (op == Op::kClaimFill) {
    if (status.IsNotFound()) status = ClaimFill();
  } else if (proto::Fetches(op)) {
    ++(status.ok() ? partition_.served_gets : partition_.served_misses);
  }
  EndFill();
  operation_.status = std::move(status);
  if (!operation_.status.ok() || current == nullptr) return;
  operation_.value_size = current->value_size;
  operation_.flags = current->flags;
  operation_.version = current->version;
}

void LockedKey::NoteSuccess() {
  if (resident() != nullptr) {
    operation_.entry = store_.EntryFor(record_, key_.hash);
    const bool reads = proto::Fetches(operation_.op) || proto::Counts(operation_.op);
    if (operation_.renews) {
      reads ? store_.NoteRead(record_, key_.hash, now_) : store_.NoteUse(record_, key_.hash, now_);
    } else if (reads) {
      store_.MarkRead(record_);
    }
  }
  operation_.status = partition_.Promise(record_, key_.hash, operation_.lease_for);
}

Status LockedKey::ClaimFill() {
  FillTable::Entry claim{.ticket = TakeVersion(),
                         .claimant = operation_.version,
                         .shard = cluster::ShardOf(key_.bytes),
                         .until = now_ + operation_.ttl};
  const auto claimed = partition_.fills.Claim(key_.hash, claim, now_);
  operation_.version = claimed == FillTable::Claimed::kYes ? claim.ticket : 0;
  return Status(claimed == FillTable::Claimed::kByAnother ? Code::kAlreadyExists : Code::kNotFound);
}

// Even a write that finds no key, such as a delete, says that what is being loaded may be old.
void LockedKey::EndFill() {
  const Op op = operation_.op;
  const bool ends = op == Op::kFill || op == Op::kDropFill
                        ? partition_.fills.Holds(key_.hash, operation_.version)
                        : proto::IsWrite(op) && op != Op::kTouch && op != Op::kGetAndTouch;
  if (ends) partition_.fills.End(key_.hash);
}

bool LockedKey::TakeTurn(size_t value_size, const std::function<bool()>& try_pin) {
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

}  // namespace leasekv::server
