#include "server/cluster/shard_manager.h"

namespace leasekv::server {
namespace {

using cluster::kShards;
using cluster::ShardMap;
using State = Ownership::State;

// Its keys wait while a batch is on its way, and each batch changes the map.
constexpr uint64_t kBatchBytes = 16 * kMiB;

uint64_t CountRecords(std::string_view stream) {
  uint64_t count = 0;
  for (; const auto head = Take<proto::MovedRecord>(stream); ++count)
    stream.remove_prefix(head->key_size + head->value_size);
  return count;
}

}  // namespace

ShardManager::ShardManager(Membership& membership, cluster::Registry& registry, Engine& engine,
                           Ownership& ownership, DialerFor dialer_for, const ClusterTimes& times,
                           Clock& clock, ClusterLog log)
    : membership_(membership),
      registry_(registry),
      engine_(engine),
      ownership_(ownership),
      dialer_for_(std::move(dialer_for)),
      times_(times),
      clock_(clock),
      log_(std::move(log)) {}

// A shard that has been emptied stays closed, since its target has the records.
void ShardManager::Resume(std::vector<Duty> duties) {
  duties_ = std::move(duties);
  for (size_t shard = 0; shard < kShards; ++shard) {
    Duty& duty = duties_[shard];
    if (duty.progress != Duty::Progress::kHeld) continue;
    if (duty.state == State::kLeaving) duty = {State::kOwned};  // Follow lists its keys again.
    ownership_.Set(shard, duty.state, duty.move);
  }
  followed_ = membership_.view();  // It has no map yet, which must not be followed.
}

void ShardManager::Run() {
  while (!is_ending() && !pausing_) {
    const Membership::View view = membership_.view();
    if (view.ended) {
      DropEverything();
      membership_.OnEmptied();
    } else if (view.map != followed_.map) {
      Follow(view);
    }
    if (has_moves_) membership_.RequestRefresh();
    if (!has_moves_ || !HandOverSome()) clock_.SleepFor(times_.poll_interval());
  }
  if (stopping_ || pausing_) return;
  if (!is_idle()) DropEverything();
  retired_ = !stopping_;
}

void ShardManager::Follow(const Membership::View& view) {
  const ShardMap& map = *view.map;
  const uint16_t self = map.NumberOf(view.id);
  const auto duty_for = [&](const ShardMap::Place& place) -> Duty {
    if (self == ShardMap::kNobody) return {};
    if (place.target == self) return {State::kIncoming, view.id, place.move};
    if (place.owner != self) return {};
    if (place.target == ShardMap::kNobody) return {State::kOwned};
    return {State::kLeaving, map.members[place.target].id, place.move};
  };

  bool more_are_leaving = false;
  uint64_t lost_with_target = 0;
  has_moves_ = false;
  for (size_t shard = 0; shard < kShards; ++shard) {
    const Duty duty = duty_for(map.places[shard]);
    Duty& held = duties_[shard];
    has_moves_ |= duty.move != 0;
    if (duty.state == held.state && duty.target == held.target && duty.move == held.move) continue;
    const bool keeps_it = duty.state == State::kOwned || duty.state == State::kLeaving;
    if (!keeps_it && held.state != State::kForeign && held.progress == Duty::Progress::kHeld) {
      log_("a shard was taken from it, so it drops its records");
      DropEverything();
      return;
    }
    if (keeps_it) lost_with_target += held.records;
    ownership_.Set(shard, duty.state, duty.state == State::kIncoming ? duty.move : 0);
    if (held.state == State::kLeaving) engine_.ForgetLeavingKeys(shard);
    more_are_leaving |= duty.state == State::kLeaving;
    held = duty;
  }
  ownership_.SetEpoch(map.epoch);
  ownership_.SetHandingOver(std::any_of(duties_.begin(), duties_.end(), [](const Duty& duty) {
    return duty.progress != Duty::Progress::kHeld;
  }));
  followed_ = view;
  if (lost_with_target > 0) {
    log_(StrCat(lost_with_target, " records are lost with a member that was to take their shards"));
    NoteLoss(lost_with_target);
  }
  at_work_ = more_are_leaving;
  if (more_are_leaving) engine_.ListLeavingKeys();
  at_work_ = false;
}

void ShardManager::NoteLoss(uint64_t records) {
  const Membership::View view = membership_.view();
  const uint16_t self = view.map->NumberOf(view.id);
  if (self != ShardMap::kNobody && view.map->members[self].draining) lost_records_ += records;
}

void ShardManager::DropEverything() {
  for (size_t shard = 0; shard < kShards; ++shard) {
    if (std::exchange(duties_[shard], {}).state == State::kForeign) continue;
    ownership_.Set(shard, State::kForeign);
    engine_.ForgetLeavingKeys(shard);
  }
  followed_ = {};
  has_moves_ = false;
  Execution flush(kFlushAll);
  for (Progress progress{};
       !stopping_ && (progress = engine_.Advance(flush, engine_.Now())) != Progress::kDone;) {
    if (progress == Progress::kWaiting) clock_.SleepFor(times_.poll_interval());
  }
}

// Returns whether there may be more to do at once.
bool ShardManager::HandOverSome() {
  GiveEmptiedShards();
  // With etcd out of reach, a shard that was emptied would stay closed.
  if (std::any_of(duties_.begin(), duties_.end(),
                  [](const Duty& duty) { return duty.progress == Duty::Progress::kEmptied; }))
    return false;
  // A flush needs the map to hold still.
  if (engine_.Now() - ownership_.flush_refused_at() < times_.call_timeout()) return false;
  for (const cluster::Member& target : followed_.map->members) {
    const Shards batch = NextBatchFor(target.id);
    if (batch.empty()) {
      refusing_since_.erase(target.id);
    } else if (HandOver(batch, target)) {
      return true;
    }
  }
  return false;
}

ShardManager::Shards ShardManager::NextBatchFor(uint64_t target) {
  Shards batch;
  uint64_t bytes = 0;
  for (size_t shard = 0; shard < kShards && bytes < kBatchBytes; ++shard) {
    const Duty& duty = duties_[shard];
    if (duty.state != State::kLeaving || duty.progress != Duty::Progress::kHeld ||
        duty.target != target)
      continue;
    if (!batch.empty() && duty.move != duties_[batch[0]].move) continue;
    batch.push_back(shard);
    bytes += engine_.LeavingBytes(shard);
  }
  return batch;
}

// False if the target is not ready. If it stays so, it gets the shards without their records.
bool ShardManager::HandOver(const Shards& batch, const cluster::Member& target) {
  Deadline deadline(clock_, times_.call_timeout());
  Result<client::Link> link = dialer_for_(target.address)->Dial(deadline);
  std::optional<HandoverSender> sender;
  if (link.ok())
    sender.emplace(std::move(*link), clock_, times_.handover_timeout(),
                   [this] { return is_ending(); });
  const Result<ServerTime> its_time =
      sender ? sender->Offer(batch[0], duties_[batch[0]].move, times_.call_timeout())
             : link.status();
  // Its clock can only be further on, so a TTL may end a little early but never late.
  const Duration clock_offset = its_time.ok() ? *its_time - engine_.Now() : 0ns;

  const Instant now = clock_.Now();
  const Instant since = refusing_since_.try_emplace(target.id, now).first->second;
  if (its_time.ok()) refusing_since_.erase(target.id);
  if (!its_time.ok() && now - since < times_.retry_period()) return false;

  at_work_ = true;
  const Result<uint64_t> no_room = Empty(batch, its_time.ok() ? &*sender : nullptr, clock_offset);
  at_work_ = false;
  if (const Status why = its_time.ok() ? no_room.status() : its_time.status(); !why.ok()) {
    uint64_t records = 0;
    for (const size_t shard : batch) records += std::exchange(duties_[shard].records, 0);
    log_(StrCat(batch.size(), " shards go to ", Escape(target.address),
                " without all their records: ", why.message(), "; up to ", records, " are lost"));
    NoteLoss(records);
  } else if (*no_room > 0) {
    log_(StrCat(*no_room, " records are lost, since ", Escape(target.address),
                " has no room for all of a handover"));
    NoteLoss(*no_room);
  }
  GiveEmptiedShards();
  return true;
}

// The records are removed whether or not they can be sent. Returns how many found no room.
Result<uint64_t> ShardManager::Empty(Shards batch, HandoverSender* sender, Duration clock_offset) {
  ownership_.SetHandingOver(true);
  for (const size_t shard : batch) ownership_.Set(shard, State::kForeign);
  Status sent;
  std::string records;
  const auto send = [&] {
    if (sender != nullptr && sent.ok()) sent = sender->Send(records);
    records.clear();
  };
  while (!batch.empty() && !is_ending()) {
    const ServerTime now = engine_.Now();
    std::erase_if(batch, [&](size_t shard) {
      Progress progress = Progress::kPartial;
      while (progress == Progress::kPartial) {
        const size_t before = records.size();
        progress = engine_.TakeRecords(shard, clock_offset, records, now);
        duties_[shard].records += CountRecords(std::string_view(records).substr(before));
        if (progress == Progress::kPartial) send();
      }
      if (progress == Progress::kDone) duties_[shard].progress = Duty::Progress::kEmptied;
      return progress == Progress::kDone;
    });
    send();
    if (!batch.empty()) clock_.SleepFor(times_.poll_interval() / 16);
  }
  LEASEKV_RETURN_IF_ERROR(sent);
  return sender == nullptr ? 0 : sender->lost();
}

// After a failure it is tried again: a shard opens again only if the map calls its move off.
void ShardManager::GiveEmptiedShards() {
  Shards emptied;
  for (size_t shard = 0; shard < kShards; ++shard) {
    if (duties_[shard].progress == Duty::Progress::kEmptied) emptied.push_back(shard);
  }
  for (bool given = emptied.empty(); !given;) {
    Result<ShardMap> map = registry_.ReadMap();
    if (!map.ok()) return;
    const uint16_t self = map->NumberOf(followed_.id);
    const ShardMap before = *map;
    for (const size_t shard : emptied) {
      ShardMap::Place& place = map->places[shard];
      if (place.owner == self && place.move == duties_[shard].move) place = {place.target};
    }
    if (self != ShardMap::kNobody) map->members[self].lost_records = lost_records_;
    const Result<bool> replaced = *map == before ? true : registry_.ReplaceMap(*map);
    if (!replaced.ok()) return;
    given = *replaced;
  }
  for (const size_t shard : emptied) duties_[shard].progress = Duty::Progress::kGiven;
}

}  // namespace leasekv::server
