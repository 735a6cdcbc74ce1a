#include "tests/sim/wire_channel.h"

#include <algorithm>
#include <vector>

#include "common/bytes.h"

namespace leasekv::sim {
namespace {

size_t SizeOf(const RemoteRead& read) { return read.head.size() + read.tail.size(); }

}  // namespace

void WireChannel::Send(std::string_view head, std::string_view body) {
  host_.MayPause();
  wire_->Send(side_, StrCat(head, body));
}

void WireChannel::Flush() {
  wire_->Flush(side_);
  host_.MayPause();
}

bool WireChannel::HasInput() {
  if (wire_->HasInput(side_)) return true;
  CheckPeer();
  return false;
}

std::optional<std::string_view> WireChannel::Receive() {
  host_.MayPause();
  if (!HasInput()) return std::nullopt;
  return message_ = wire_->Receive(side_);
}

void WireChannel::CheckPeer() {
  if (wire_->KnowsOfEnd(side_)) FailClosed();
}

void WireChannel::Wait(bool for_room, Deadline& deadline) {
  while (true) {
    const Duration remaining = deadline.Remaining();
    if (HasInput() || (for_room && HasRoom()) || !status().ok() || remaining <= 0ns ||
        NextReadStep() <= world_.now())
      return;
    IdleUntil(std::min(host_.After(remaining), NextReadStep()));
  }
}

// The bell is a real eventfd, which the scheduler cannot watch. Waking early stands in for it.
void WireChannel::Doze(Duration longest, const Fd& /*bell*/) {
  if (HasInput() || !status().ok()) return;
  const Duration pace = world_.plan.pace;
  const Time rung_at = world_.now() + world_.dice.UpTo(world_.calm() ? 100 * pace : 6 * pace);
  // Ticks much closer together than the calls would only slow the run down.
  IdleUntil(std::min(rung_at, host_.After(std::max(longest, pace))));
}

void WireChannel::IdleUntil(Time time) {
  wire_->WakeOnNews(side_, world_.scheduler.current());
  world_.scheduler.IdleUntil(std::min(time, wire_->NextNews(side_, world_.now())));
  host_.MayPause();
}

void WireChannel::StartReads(std::span<const RemoteRead> reads) {
  for (const RemoteRead& read : reads) {
    if (read.offset + SizeOf(read) <= readable_bytes()) continue;
    world_.Fail("a READ went beyond the server's memory");
    return FailClosed();
  }
  host_.MayPause();
  reads_ = reads;
  has_arrived_ = false;
  next_step_at_ = world_.now() + wire_->DrawDelay();
  while (is_mapped_ && !PollReads()) world_.scheduler.SleepUntil(next_step_at_);
}

// A dead server's memory stays readable until the client learns of the death, as a mapping does.
Time WireChannel::NextReadStep() const {
  if (reads_.empty()) return kNever;
  if (has_arrived_ || is_mapped_) return next_step_at_;
  return wire_->broken() && !memory_->server_dead
             ? kNever
             : std::max(next_step_at_, wire_->route().open_at());
}

bool WireChannel::PollReads() {
  if (!has_arrived_) CheckPeer();
  while ((is_mapped_ || status().ok()) && NextReadStep() <= world_.now()) {
    if (!std::exchange(has_arrived_, true)) PlanPieces();
    if (pieces_.empty()) {
      reads_ = {};
      host_.MayPause();
      break;
    }
    Fetch(*pieces_.back().read, pieces_.back().from, pieces_.back().to);
    pieces_.pop_back();
    if (!pieces_.empty()) {
      next_step_at_ = world_.now() + (before_.empty() ? 0ns : world_.dice.UpTo(longest_gap_));
      continue;
    }
    for (size_t i = 0; i < before_.size(); ++i) {
      std::string got(reads_[i].head.begin(), reads_[i].head.end());
      got.append(reads_[i].tail.begin(), reads_[i].tail.end());
      if (got != before_[i] && got != InMemory(reads_[i])) world_.tally.Add(Seen::kTornRead);
    }
    if (world_.dice.Chance(0.25)) next_step_at_ = world_.now() + wire_->DrawDelay();
  }
  return reads_.empty();
}

void WireChannel::PlanPieces() {
  Dice& dice = world_.dice;
  world_.tally.Add(Seen::kOneSidedRead, reads_.size());
  if (memory_->server_dead) world_.tally.Add(Seen::kReadOfDeadServer);
  if (memory_->mid_write) world_.tally.Add(Seen::kReadDuringWrite);
  const bool tears = dice.Chance(world_.plan.tear_chance);
  pieces_.clear();
  before_.clear();
  for (const RemoteRead& read : reads_) {
    if (tears) before_.emplace_back(InMemory(read));
    size_t from = 0;
    for (uint64_t cuts = tears ? dice.Between(1, 3) : 0; cuts > 0; --cuts) {
      // Half of the cuts fall in the header.
      const size_t reach = std::min(SizeOf(read) - from, dice.OneOf<size_t>({24, SIZE_MAX}));
      const size_t to = from + dice.Between(0, reach);
      pieces_.push_back({&read, std::exchange(from, to), to});
    }
    pieces_.push_back({&read, from, SizeOf(read)});
  }
  for (size_t left = pieces_.size(); left > 1; --left)
    std::swap(pieces_[dice.Below(left)], pieces_[left - 1]);
  longest_gap_ = dice.OneOf({world_.plan.latency, world_.plan.pace}) / reads_.size();
}

std::string_view WireChannel::InMemory(const RemoteRead& read) const {
  return memory_->bytes.substr(read.offset, SizeOf(read));
}

void WireChannel::Fetch(const RemoteRead& read, size_t from, size_t to) {
  const std::string_view source = memory_->bytes.substr(read.offset, to);
  const size_t head = read.head.size();
  if (from < head) CopyTo(read.head.data() + from, source.substr(from, head - from));
  from = std::max(from, head);
  if (from < to) CopyTo(read.tail.data() + (from - head), source.substr(from));
}

}  // namespace leasekv::sim
