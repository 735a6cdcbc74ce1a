#include "server/engine/pipeline.h"

namespace leasekv::server {

using proto::Op;

[[gnu::flatten]] Progress Pipeline::Advance() {
  const Status& refusal = locked_.state.refusal;
  // If BeginUpload has turned it away, its value is gone, even if the key has come here since.
  if (refusal.code() == proto::kMoved || refusal.code() == proto::kWrongList) {
    outcome_.status = refusal;
    return Progress::kDone;
  }
  if (const Status moved = CheckOwnership(); !moved.ok()) {
    // A plain set that is refused still has to remove the old value, wherever that is.
    outcome_.status = refusal.ok() || command_.is_plain_set() ? moved : refusal;
    return Progress::kDone;
  }
  Progress progress = Progress::kPartial;
  while (progress == Progress::kPartial) progress = Run();
  if (progress == Progress::kDone || locked_.state.owns_job) backing_.Release(locked_);
  return progress;
}

// A write that is bound to fail evicts nothing, nor does one that is another member's to do.
Progress Pipeline::BeginUpload() {
  Status& refusal = locked_.state.refusal = CheckOwnership();
  if (refusal.ok()) {
    if (const std::optional<Record> visible = backing_.Resolve(locked_).visible)
      refusal = Decide(*visible).status;
    backing_.Release(locked_);
  }
  return refusal.ok() ? backing_.Reserve(locked_) : Progress::kDone;
}

Status Pipeline::CheckOwnership() const {
  return ownership_ == nullptr ? Status() : ownership_->CheckKey(shard_, locked_.now);
}

Progress Pipeline::Run() {
  const auto [visible, pending] = backing_.Resolve(locked_);
  if (visible) {
    Change change = Decide(*visible);
    if (!change.Writes(*visible)) return Answer(change, *visible);
    if (!pending) return Commit(change, *visible);
  }
  if (pending) {
    Change change = Decide(*pending);
    if (change.Writes(*pending)) return Commit(change, *pending);
  }
  outcome_.status = backing_.Await(locked_);
  return outcome_.status.ok() ? Progress::kWaiting : Progress::kDone;
}

Change Pipeline::Decide(Record current) {
  const Status& refusal = locked_.state.refusal;
  const bool lost_ticket =
      command_.op == Op::kFill && !partition_.fills.Holds(locked_.key.hash, command_.version);
  Change change = !refusal.ok() ? Change::Failure(refusal)
                  : lost_ticket ? Change::Failure(Code::kVersionMismatch)
                                : server::Decide(command_, locked_.execution.value_size(), current,
                                                 locked_.moment());
  // The user meant a plain set to replace the old value, so that must not go on being read. But a
  // durable record is not the server's to drop.
  if (!change.status.ok() && command_.is_plain_set() && !backing_.durable())
    change.kind = Change::Kind::kRemove;
  Status admitted = list_.Admit(locked_.execution.origin().list_id, change.Writes(current));
  if (!admitted.ok()) change = Change::Failure(std::move(admitted));
  if (command_.Has(proto::kDescribe)) outcome_.details = Describe(current, locked_.moment());
  return change;
}

// False if it must wait for memory.
bool Pipeline::Fetch(Record current) {
  if (current == nullptr || !command_.returns_value()) return true;
  const proto::Range range = command_.range().Within(current->value_size());
  const std::string_view value = current->value().substr(range.offset, range.length);
  if (value.size() <= proto::kMaxReplyBody) {
    outcome_.small_value.assign(value);
    return true;
  }
  // A load has had its turn already. In line again, its record could be evicted before it is sent.
  const auto pin = [this] { return locked_.store.Pin(locked_.block); };
  if (current != locked_.resident()) {
    outcome_.large_value = backing_.Hold(locked_, current);
  } else if ((locked_.state.has_loaded && pin()) || locked_.TakeTurn(current->value_size(), pin)) {
    outcome_.large_value = std::make_shared<PinnedValue>(partition_, locked_.block);
  }
  outcome_.range = range;
  return outcome_.large_value != nullptr;
}

Progress Pipeline::Answer(Change& change, Record current) {
  const bool succeeds = current != nullptr && change.status.ok();
  if (succeeds && locked_.resident() == nullptr) backing_.Promote(locked_, current);
  if (succeeds && command_.Has(proto::kLeaveInMemory) && locked_.resident() != nullptr &&
      current->value_size() > proto::kMaxReplyBody) {
    outcome_.status = Status(proto::kOverSizeLimit);
    return Progress::kDone;
  }
  if (succeeds && !Fetch(current)) return Progress::kWaiting;
  // At most the marks change, and those are not worth a commit.
  if (change.kind == Change::Kind::kAmend && locked_.resident() != nullptr &&
      change.attributes != Attributes::Of(*locked_.resident()))
    locked_.store.Amend(locked_.block, locked_.key, change.attributes, locked_.now);
  if (const std::optional<Notice> notice = NoticeWithoutWrite(command_, change, current))
    partition_.holders.Notify(locked_.key.hash, *notice);
  Conclude(change, current);
  if (succeeds) NoteSuccess();
  return Progress::kDone;
}

Progress Pipeline::Commit(Change& change, Record current) {
  if (!locked_.RecallReadLeases() || !backing_.MayCommit(locked_) || !Fetch(current))
    return Progress::kWaiting;
  const bool rewrites = locked_.resident() != nullptr;
  const Result<Backing::Committed> committed = backing_.Commit(locked_, change, current);
  if (!committed.ok()) {
    locked_.state.refusal = committed.status();
    return Progress::kPartial;  // The refusal is decided on like any other.
  }
  if (committed->state == Backing::Committed::State::kNotYet) return Progress::kWaiting;

  if (rewrites) partition_.write_rates.OnRewrite(locked_.key.hash, locked_.now);
  if (change.stores()) {
    ++partition_.writes;
    if (const uint64_t parent = command_.modifiers->parent_hash; parent != 0 && !backing_.durable())
      locked_.store.Follow(locked_.key.hash, parent);
    // If the shard was closed just now, its keys are taken only after this lock is given up.
    if (ownership_ != nullptr && ownership_->state(shard_) != Ownership::State::kOwned)
      partition_.leaving.Add(shard_, locked_.key.hash, locked_.store);
  }
  Conclude(change, committed->record);
  if (committed->state == Backing::Committed::State::kQueued) return Progress::kWaiting;
  if (outcome_.status.ok() && committed->record != nullptr) NoteSuccess();
  return Progress::kDone;
}

// Gives the command its outcome, and counts it.
void Pipeline::Conclude(Change& change, Record left) {
  Status& status = outcome_.status = std::move(change.status);
  const Code code = status.code();
  const bool fetches = command_.Is(proto::kFetches) && code != proto::kOverSizeLimit;
  if ((code == Code::kNoRoom || code == Code::kInvalidArgument) && command_.Is(proto::kStores))
    ++partition_.refused;
  if (fetches && status.IsNotFound()) partition_.policy->OnMiss(locked_.key.hash);
  if (command_.op == Op::kClaimFill) {
    if (status.IsNotFound()) status = ClaimFill();
  } else if (fetches) {
    ++(status.ok() ? partition_.served_gets : partition_.served_misses);
  }
  EndFill();
  if (left == nullptr) return;
  outcome_.details.value_size = left->value_size();
  if (!status.ok()) return;
  outcome_.flags = left->flags();
  outcome_.version = left->version;
  outcome_.details.created = change.creates ? 1 : 0;
  outcome_.details.won_refill = change.wins_refill ? 1 : 0;
  if (command_.counts()) outcome_.small_value = *change.value;
}

// Tells the client where the record is, and the policy of its use.
void Pipeline::NoteSuccess() {
  Store& store = locked_.store;
  const Block block = locked_.block;
  const uint64_t hash = locked_.key.hash;
  if (block != kNoBlock) {
    outcome_.entry = store.EntryFor(block, hash);
    const bool reads = command_.Is(proto::kFetches) || command_.counts();
    if (command_.renews() && !locked_.is_just_stored) {
      reads ? store.NoteRead(block, hash, locked_.now) : store.NoteUse(block, hash, locked_.now);
    } else if (reads) {
      store.MarkRead(block);
    }
  }
  if (command_.lease_for != 0ns)
    outcome_.status = partition_.Promise(block, hash, command_.lease_for);
}

Status Pipeline::ClaimFill() {
  FillTable::Entry claim{.ticket = partition_.versions.Take(locked_.now),
                         .claimant = command_.version,
                         .shard = cluster::ShardOf(locked_.key.bytes),
                         .until = locked_.now + command_.ttl};
  const auto claimed = partition_.fills.Claim(locked_.key.hash, claim, locked_.now);
  outcome_.version = claimed == FillTable::Claimed::kYes ? claim.ticket : 0;
  return Status(claimed == FillTable::Claimed::kByAnother ? Code::kAlreadyExists : Code::kNotFound);
}

// Even a write that finds no key, such as a delete, says that what is being loaded may be old.
void Pipeline::EndFill() {
  FillTable& fills = partition_.fills;
  const uint64_t hash = locked_.key.hash;
  const bool ends = command_.op == Op::kFill ? fills.Holds(hash, command_.version)
                    : command_.op == Op::kDropFill
                        ? fills.IsClaimedBy(hash, command_.version)
                        : command_.Is(proto::kWrites) && !command_.touches();
  if (ends) fills.End(hash);
}

}  // namespace leasekv::server
