#include "server/engine/durable_key.h"

namespace leasekv::server {
namespace {

using Kind = Change::Kind;

// A refused set leaves the old value: in a store, that is not the server's to drop.
bool NeedsCommit(const Change& change, const proto::RecordHeader* current) {
  return change.status.ok() && (current != nullptr ? change.Outdates(*current) : change.stores());
}

}  // namespace

DurableKey::DurableKey(DurableTier& tier, const Setting& setting, Partition& partition, Key key,
                       Operation& operation, ServerTime reading)
    : LockedKey(setting, partition, key, operation, reading),
      tier_(tier),
      on_disk_(operation.on_disk ? std::move(operation.on_disk) : partition.on_disk.Find(key)) {}

Progress DurableKey::Advance() {
  // A plain set does not depend on what it replaces.
  const std::optional<Record> visible = operation_.op == proto::Op::kSet ? nullptr : Visible();
  if (visible) {
    Change change = Decide(*visible);
    if (!NeedsCommit(change, *visible)) return Answer(change, *visible);
    if (!being_written()) return Commit(change, *visible);
  }
  if (!being_written()) return Load();
  const Record latest = Unexpired(on_disk_->staged);
  const Change change = Decide(latest);
  return NeedsCommit(change, latest) ? Commit(change, latest) : Await(on_disk_->last_commit);
}

std::optional<DurableKey::Record> DurableKey::Visible() const {
  if (resident() != nullptr) return resident();
  if (!on_disk_ || !on_disk_->stored) return std::nullopt;
  const std::shared_ptr<Image>& image = *on_disk_->stored;
  if (!image || Unexpired(image) != nullptr) return Unexpired(image);
  // After a miss the value must not return, by a touch under way or by a restart.
  if (being_written() || partition_.unsynced.contains(key_.hash) ||
      !tier_.HasPassedForGood(image->header().expiry()))
    return std::nullopt;
  return nullptr;
}

DurableKey::Record DurableKey::Unexpired(const std::shared_ptr<Image>& image) const {
  return image && image->header().expiry() > now_ ? &image->header() : nullptr;
}

Progress DurableKey::Load() {
  if (!on_disk_) on_disk_ = partition_.on_disk.Insert(key_);
  if (on_disk_->stored && partition_.unsynced.contains(key_.hash)) {
    return Fail(Error(Code::kStorageError,
                      "the key's TTL has ended, unless a write whose sync failed has renewed it; "
                      "check the disk, and restart the server"));
  }
  on_disk_->wanted_in_memory |= proto::Fetches(operation_.op) && WantsItKept();
  if (!on_disk_->load && !on_disk_->stored && tier_.MayLoad(partition_, *on_disk_)) {
    if (Status refused = tier_.Load(partition_, on_disk_); !refused.ok())
      return Fail(std::move(refused));
  }
  return Await(on_disk_->load);
}

Progress DurableKey::Answer(Change& change, Record current) {
  const bool succeeds = current != nullptr && change.status.ok();
  if (succeeds && WantsItKept() && resident() == nullptr) {
    partition_.policy->OnMiss(key_.hash);
    store_.Put(key_, current->value(), Attributes::Of(*current), /*keep_old=*/false, now_);
    record_ = store_.Find(key_);
    operation_.renews = false;  // The store has told the policy.
  }
  if (succeeds && !FetchValue(current)) return Await(nullptr);
  // It changes only the memcached port's marks, which are not worth a write.
  if (change.kind == Kind::kAmend && resident() != nullptr &&
      change.attributes != Attributes::Of(*resident())) {
    store_.Amend(record_, change.attributes);
  }
  Conclude(std::move(change.status), current);
  if (succeeds) NoteSuccess();
  return Progress::kDone;
}

// From here until the write is published, Engine::GrantReadLease grants nothing on the key.
Progress DurableKey::Commit(const Change& change, Record current) {
  if (!RecallReadLeases() || !tier_.MayCommit(partition_) ||
      (current != nullptr && !FetchValue(current))) {
    return Await(nullptr);
  }
  if (!on_disk_) on_disk_ = partition_.on_disk.Insert(key_);
  const std::shared_ptr<Image> image = ImageAfter(change, current);
  if (Status refused = tier_.Commit(partition_, on_disk_, image, operation_.lease_for);
      !refused.ok()) {
    return Fail(std::move(refused));
  }
  if (resident() != nullptr) partition_.write_rates.OnRewrite(key_.hash, now_);
  if (change.stores()) ++partition_.writes;
  Conclude({}, image ? &image->header() : nullptr);
  operation_.upload.reset();
  operation_.value = {};
  operation_.job = on_disk_->last_commit;
  operation_.job->AddWaiter(operation_.waiter());
  operation_.owns_job = true;
  return Progress::kWaiting;
}

std::shared_ptr<Image> DurableKey::ImageAfter(const Change& change, Record current) {
  if (change.kind == Kind::kRemove) return nullptr;
  std::shared_ptr<Image> image;
  if (change.kind == Kind::kPut && operation_.upload) {
    image = operation_.upload->image();
  } else {
    std::string_view first = change.kind == Kind::kPut ? "" : current->value();
    std::string_view second =
        change.stores() ? change.value.value_or(operation_.whole_value()) : "";
    if (change.kind == Kind::kPrepend) std::swap(first, second);
    image = std::make_shared<Image>(key_.bytes, first.size() + second.size());
    CopyTo(CopyTo(image->bytes().data(), first), second);
  }
  Attributes attributes = change.attributes;
  if (change.stores() || attributes.version == 0) attributes.version = NewVersion(change);
  attributes.ApplyTo(image->header());
  return image;
}

bool DurableKey::FetchValue(Record current) {
  if (!proto::Fetches(operation_.op) || operation_.small_value == nullptr) return true;
  if (current == resident()) return FetchResidentValue();
  if (current->value_size <= proto::kMaxReplyBody) {
    operation_.small_value->assign(current->value());
  } else {
    const bool is_staged = on_disk_->staged && current == &on_disk_->staged->header();
    const std::shared_ptr<Image>& image = is_staged ? on_disk_->staged : *on_disk_->stored;
    if (!tier_.MaySend(*image)) return false;
    operation_.large_value = image;
  }
  return true;
}

// With no job it is simply tried again.
Progress DurableKey::Await(const std::shared_ptr<DiskJob>& job) {
  if (job) job->AddWaiter(operation_.waiter());
  operation_.job = job;
  operation_.on_disk = std::move(on_disk_);
  return Progress::kWaiting;
}

Progress DurableKey::Fail(Status why) {
  operation_.status = std::move(why);
  return Progress::kDone;
}

}  // namespace leasekv::server
