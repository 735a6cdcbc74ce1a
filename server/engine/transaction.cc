#include "server/engine/transaction.h"

namespace leasekv::server {
namespace {

using proto::Op;

constexpr size_t kMostLoadsPerPass = 1024;
constexpr uint64_t kLoadedBytesWithoutBudget = kMiB;
// Each step that writes makes a copy of its record, and all of them hold the locks.
constexpr uint64_t kMostBytesCopied = 4 * proto::kMaxTransactionBytes;
// For how long it may get no nearer to its end, unless it waits for a recall.
constexpr Duration kPatienceOfCache = 2s;
constexpr Duration kPatienceOfStore = 10s;

constexpr proto::Command kAnyGet{.op = Op::kGet};
constexpr proto::Command kAnySet{.op = Op::kSet};

}  // namespace

Progress Transaction::Advance(ServerTime reading) {
  Status& status = execution_.outcome.status = state_.refusal.ok() ? Decode() : state_.refusal;
  if (!status.ok()) return Progress::kDone;
  std::vector<Partition*> partitions;
  partitions.reserve(slots_.size());
  for (const Slot& slot : slots_) partitions.push_back(slot.partition);
  const PartitionLocks locks(std::move(partitions));
  now_ = locks.AdvanceTo(reading);

  const Result<Progress> progress = Pass();
  status = progress.status();
  if (progress.ok() && *progress == Progress::kWaiting && !state_.owns_job)
    return Progress::kWaiting;
  for (Slot& slot : slots_) {
    LockedKey locked = Lock(slot, kAnyGet);
    backing_.Release(locked);
  }
  return progress.ok() ? *progress : Progress::kDone;
}

Status Transaction::Decode() {
  if (execution_.command().Has(proto::kValueOmitted)) return proto::TransactionTooLarge();
  LEASEKV_ASSIGN_OR_RETURN(steps_, proto::DecodeSteps(execution_.value(), modifiers_));
  for (const auto& [command, skips] : steps_) {
    LEASEKV_RETURN_IF_ERROR(proto::CheckArguments(command));
    SlotOf(command.key);
    if (command.op == Op::kRename) SlotOf(command.value);
  }
  if (!state_.transaction) state_.transaction = std::make_unique<Execution::TransactionState>();
  state_.transaction->keys.resize(slots_.size());
  for (size_t i = 0; i < slots_.size(); ++i) slots_[i].state = &state_.transaction->keys[i];
  return {};
}

Transaction::Slot& Transaction::SlotOf(std::string_view key) {
  Slot*& slot = slots_by_key_[key];
  if (slot == nullptr) {
    const uint64_t hash = context_.geometry.HashKey(key);
    Partition* partition = context_.partitions[Spread(hash, context_.partitions.size())].get();
    partition->store.PrefetchBucket(hash);
    slot = &slots_.emplace_back(Slot{partition, {key, hash}});
  }
  return *slot;
}

// Keys of two shards are refused even if one member has both, since the next map may part them.
Status Transaction::CheckOwnership() const {
  if (context_.ownership == nullptr) return {};
  const size_t shard = cluster::ShardOf(execution_.command().key);
  if (std::ranges::all_of(
          slots_, [&](const Slot& slot) { return cluster::ShardOf(slot.key.bytes) == shard; }))
    return context_.ownership->CheckKey(shard, now_);
  return Error(proto::kCrossShard,
               "the keys of a transaction are in different shards; give them all one {tag}");
}

LockedKey Transaction::Lock(Slot& slot, const proto::Command& command) const {
  return {*slot.partition, slot.key, execution_, command, *slot.state, now_};
}

// As in the Pipeline, only a transaction that changes something builds on the writes under way.
Result<Progress> Transaction::Pass() {
  LEASEKV_RETURN_IF_ERROR(CheckOwnership());
  LEASEKV_RETURN_IF_ERROR(context_.list.Admit(execution_.origin().list_id, /*writes=*/false));
  if (AwaitsRecall()) return Progress::kWaiting;
  Run run = RunSteps(Basis::kVisible);
  const bool only_reads = run.unknown_keys == 0 && run.edits.empty();
  if (only_reads || !run.meets_pending) return run.unknown_keys == 0 ? Conclude(run) : Await(run);
  run = RunSteps(Basis::kPending);
  return run.unknown_keys == 0 && !run.edits.empty() ? Conclude(run) : Await(run);
}

// It goes on past a key that is unknown, to find the others that must be loaded.
Transaction::Run Transaction::RunSteps(Basis basis) {
  for (Slot& slot : slots_) slot = {slot.partition, slot.key, slot.state};
  Run run{basis};
  size_t to_skip = 0;
  for (const auto& [command, skips] : steps_) {
    if (to_skip > 0) {
      --to_skip;
      proto::AppendOutcome({.code = proto::kSkipped}, run.reply);
      continue;
    }
    Status status = RunStep(command, run);
    if (command.Has(status.ok() ? proto::kSkipIfOk : proto::kSkipIfFailed)) to_skip = skips;
    if (!status.ok() && command.Has(proto::kAbortIfFailed) && run.unknown_keys == 0)
      run.failure = std::move(status);
    if (run.reply.size() > proto::kMaxTransactionBytes || run.bytes_copied > kMostBytesCopied)
      run.failure = proto::TransactionTooLarge();
    if (!run.failure.ok()) return run;
  }
  for (const Slot& slot : slots_) {
    if (slot.written)
      run.edits.push_back({slot.partition, slot.key, *slot.written, slot.builds_on_resident});
  }
  return run;
}

Record Transaction::Resolve(Slot& slot, const proto::Command& command, Run& run) const {
  if (slot.written) return *slot.written ? &(*slot.written)->header() : nullptr;
  LockedKey locked = Lock(slot, command);
  const auto [visible, pending] = backing_.Resolve(locked);
  const std::optional<Record> known = run.basis == Basis::kPending && pending ? pending : visible;
  run.meets_pending |= pending.has_value();
  if (!known || pending) {
    run.unknown_keys += !known && slot.waits_with == nullptr ? 1 : 0;
    slot.waits_with = &command;
  }
  slot.builds_on_resident |= locked.resident() != nullptr && !command.is_plain_set();
  return known.value_or(nullptr);
}

Status Transaction::RunStep(const proto::Command& command, Run& run) {
  Slot& slot = SlotOf(command.key);
  Partition& partition = *slot.partition;
  const std::shared_ptr<Image> former = slot.written.value_or(nullptr);  // `current` may lie in it.
  const Record current = Resolve(slot, command, run);
  const Moment moment{now_, partition.unix_offset};
  Change change = Decide(command, command.value.size(), current, moment);
  slot.is_asked_to_change |= command.Is(proto::kWrites) && !command.touches();
  if (command.Is(proto::kFetches)) run.fetches.emplace_back(&slot, current != nullptr);

  Record left = current;
  if (command.op == Op::kRename && change.status.ok()) {
    Rename(slot, command, current, run);
  } else if (change.Writes(current)) {
    const Attributes attributes = Lock(slot, command).AttributesAfter(change);
    Write(slot, ImageAfter(slot.key.bytes, change, attributes, current, command.value), run);
    left = *slot.written ? &(*slot.written)->header() : nullptr;
  } else if (const std::optional<Notice> notice = NoticeWithoutWrite(command, change, current)) {
    run.notices.emplace_back(&slot, *notice);
  }

  proto::StepOutcome outcome{.code = change.status.code(), .value = change.status.message()};
  if (command.Has(proto::kDescribe)) {
    outcome.details = Describe(current, moment);
    outcome.details.value_size = left == nullptr ? 0 : left->value_size();
  }
  if (outcome.ok() && left != nullptr) {
    outcome.version = left->version;
    outcome.flags = left->flags();
  }
  if (outcome.ok() && command.counts()) outcome.value = *change.value;
  if (outcome.ok() && command.returns_value() && current != nullptr) {
    const proto::Range range = command.range().Within(current->value_size());
    outcome.value = current->value().substr(range.offset, range.length);
  }
  if (outcome.value.size() > proto::kMaxTransactionBytes) {
    run.failure = proto::TransactionTooLarge();
  } else {
    proto::AppendOutcome(outcome, run.reply);
  }
  return change.status;
}

void Transaction::Rename(Slot& from, const proto::Command& command, Record current, Run& run) {
  Slot& to = SlotOf(command.value);
  if (&to == &from) return;
  if (current->value_size() > proto::kMaxTransactionBytes) {
    run.failure = proto::TransactionTooLarge();
    return;
  }
  Resolve(to, kAnySet, run);
  const Change put{Change::Kind::kPut, Attributes::Of(*current)};
  const Attributes attributes = Lock(to, command).AttributesAfter(put);
  Write(to, ImageAfter(to.key.bytes, put, attributes, nullptr, current->value()), run);
  Write(from, nullptr, run);
}

void Transaction::Write(Slot& slot, std::shared_ptr<Image> image, Run& run) {
  if (image) run.bytes_copied += image->bytes().size();
  slot.is_asked_to_change = true;
  slot.written = std::move(image);
}

// A store drops a loaded record that nobody has come for, which could be before the last has
// loaded.
Status Transaction::KeepLoaded() {
  uint64_t bytes = 0;
  for (const Slot& slot : slots_) {
    const DiskTable::Ref& on_disk = slot.state->on_disk;
    if (!on_disk || !on_disk->stored) continue;
    on_disk->stored_since = now_;
    if (const std::shared_ptr<Image>& image = *on_disk->stored) bytes += image->bytes().size();
  }
  state_.transaction->loaded = nullptr;
  if (bytes <= kLoadedBytesWithoutBudget) return {};
  state_.transaction->loaded = context_.loaded_records.Take(bytes);
  if (!context_.loaded_records.used_up()) return {};
  return Error(Code::kNoRoom, "transactions have loaded ", FormatSize(kHeapTransferBytes),
               " from the disk at once, which is the limit; split this one");
}

// The loads run at the same time. It is woken by the last, and then sees what else it lacks.
Result<Progress> Transaction::Await(const Run& run) {
  LEASEKV_RETURN_IF_ERROR(KeepLoaded());
  size_t loads = 0;
  for (Slot& slot : slots_) {
    if (slot.waits_with == nullptr) continue;
    LockedKey locked = Lock(slot, *slot.waits_with);
    const auto [visible, pending] = backing_.Resolve(locked);
    if (visible && !pending) continue;
    LEASEKV_RETURN_IF_ERROR(backing_.Await(locked));
    if (slot.state->job) state_.job = std::move(slot.state->job);
    if (++loads == kMostLoadsPerPass) break;
  }
  Execution::TransactionState& progress = *state_.transaction;
  if (run.unknown_keys < progress.fewest_unknown) {
    progress.fewest_unknown = run.unknown_keys;
    progress.stuck_since = now_;
  }
  return Wait();
}

// Its own records may be what keeps it waiting, by evicting each other or by their pins.
Result<Progress> Transaction::Wait() {
  ServerTime& since = state_.transaction->stuck_since;
  since = std::min(since, now_);
  if (now_ - since < (backing_.durable() ? kPatienceOfStore : kPatienceOfCache))
    return Progress::kWaiting;
  return Error(Code::kNoRoom,
               "the transaction's records could not all be brought into memory in time; split it, "
               "or give the server more --memory");
}

Result<Progress> Transaction::Conclude(Run& run) {
  LEASEKV_RETURN_IF_ERROR(run.failure);
  Outcome& outcome = execution_.outcome;
  if (!execution_.command().returns_value()) run.reply.clear();
  if (const uint64_t limit = execution_.command().modifiers->size_limit;
      limit != 0 && run.reply.size() > limit) {
    outcome.details.value_size = run.reply.size();
    return Status(proto::kOverSizeLimit);
  }
  const bool is_long = run.reply.size() > proto::kMaxReplyBody;
  if (is_long && context_.long_replies.used_up()) return Wait();

  auto committed = Backing::Committed::State::kVisible;
  if (!run.edits.empty()) {
    if (BytesOfRecords(run.edits) > proto::kMaxTransactionBytes)
      return proto::TransactionTooLarge();
    LEASEKV_RETURN_IF_ERROR(context_.list.Admit(execution_.origin().list_id, /*writes=*/true));
    if (!RecallReadLeases()) {
      state_.transaction->stuck_since = proto::kNever;
      return Progress::kWaiting;
    }
    LEASEKV_ASSIGN_OR_RETURN(committed, backing_.CommitTogether(run.edits, execution_));
    if (committed == Backing::Committed::State::kNotYet) return Wait();
    NoteEdits(run);
  }
  NoteUses(run);
  if (is_long) {
    outcome.large_value =
        std::make_shared<Image>("", run.reply.size(), context_.long_replies.Take(run.reply.size()));
    CopyTo(outcome.large_value->bytes().data(), run.reply);
  } else {
    outcome.small_value = std::move(run.reply);
  }
  return committed == Backing::Committed::State::kQueued ? Progress::kWaiting : Progress::kDone;
}

// A recall can take a whole term, and running the steps each time would copy every value again.
bool Transaction::AwaitsRecall() {
  return std::ranges::any_of(slots_, [this](Slot& slot) {
    return slot.state->claim && !Lock(slot, kAnySet).RecallReadLeases();
  });
}

// While it waits for some keys, no lease is granted on the others, or readers could starve it.
bool Transaction::RecallReadLeases() {
  bool recalled = true;
  for (Slot& slot : slots_) {
    if (slot.written) recalled &= Lock(slot, kAnySet).RecallReadLeases();
  }
  if (recalled) return true;
  for (Slot& slot : slots_) {
    if (!slot.written) continue;
    slot.partition->holders.StopGranting(slot.key.hash, execution_.origin().mailbox,
                                         slot.state->claim);
  }
  return false;
}

void Transaction::NoteEdits(const Run& run) const {
  const Ownership* const ownership = context_.ownership;
  const size_t shard = cluster::ShardOf(execution_.command().key);
  for (const auto& [partition, key, image, rewrites] : run.edits) {
    partition->write_rates.OnRewrite(key.hash, now_);
    if (!image) continue;
    ++partition->writes;
    if (ownership != nullptr && ownership->state(shard) != Ownership::State::kOwned)
      partition->leaving.Add(shard, key.hash, partition->store);
  }
}

void Transaction::NoteUses(const Run& run) {
  for (const Slot& slot : slots_) {
    if (slot.is_asked_to_change) slot.partition->fills.End(slot.key.hash);
  }
  for (const auto& [slot, notice] : run.notices) {
    if (!slot->written) slot->partition->holders.Notify(slot->key.hash, notice);
  }
  for (const auto& [slot, has_hit] : run.fetches) {
    Partition& partition = *slot->partition;
    ++(has_hit ? partition.served_gets : partition.served_misses);
    if (!has_hit && !slot->written) partition.policy->OnMiss(slot->key.hash);
    if (!has_hit || slot->written) continue;
    LockedKey locked = Lock(*slot, kAnyGet);
    if (locked.resident() != nullptr) {
      partition.store.NoteRead(locked.block, slot->key.hash, now_);
    } else if (const Record stored = backing_.Resolve(locked).visible.value_or(nullptr)) {
      backing_.Promote(locked, stored);
    }
  }
}

}  // namespace leasekv::server
