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
    if (HasInput() || (for_room && HasRoom()) || !status().ok() || remaining <= 0ns) return;
    IdleUntil(host_.After(remaining));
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

bool WireChannel::Read(std::span<const RemoteRead> reads, Deadline& deadline) {
  for (const RemoteRead& read : reads) {
    if (read.offset + SizeOf(read) <= readable_bytes()) continue;
    world_.Fail("a READ went beyond the server's memory");
    FailClosed();
  }
  host_.MayPause();
  world_.scheduler.SleepFor(wire_->DrawDelay());
  if (!AwaitReachable(deadline)) return false;
  world_.tally.Add(Seen::kOneSidedRead, reads.size());
  if (memory_->server_dead) world_.tally.Add(Seen::kReadOfDeadServer);
  if (memory_->mid_write) world_.tally.Add(Seen::kReadDuringWrite);
  if (world_.dice.Chance(world_.plan.tear_chance)) {
    FetchInPieces(reads);
  } else {
    for (const RemoteRead& read : reads) Fetch(read, 0, SizeOf(read));
  }
  if (world_.dice.Chance(0.25)) world_.scheduler.SleepFor(wire_->DrawDelay());
  host_.MayPause();
  return true;
}

// A dead server's memory stays readable until the client learns of the death, as a mapping does.
bool WireChannel::AwaitReachable(Deadline& deadline) {
  const auto reachable_at = [this] {
    return wire_->broken() && !memory_->server_dead ? kNever : wire_->route().open_at();
  };
  for (CheckPeer(); status().ok() && world_.now() < reachable_at(); CheckPeer()) {
    const Duration remaining = deadline.Remaining();
    if (remaining > 0ns) {
      IdleUntil(std::min(reachable_at(), host_.After(remaining)));
    } else {
      Fail(Error(Code::kDeadlineExceeded, "a READ went unanswered"));
    }
  }
  return status().ok();
}

void WireChannel::FetchInPieces(std::span<const RemoteRead> reads) {
  struct Piece {
    const RemoteRead* read;
    size_t from;
    size_t to;
  };
  Dice& dice = world_.dice;
  const auto in_memory = [this](const RemoteRead& read) {
    return memory_->bytes.substr(read.offset, SizeOf(read));
  };
  std::vector<Piece> pieces;
  std::vector<std::string> before;
  for (const RemoteRead& read : reads) {
    before.emplace_back(in_memory(read));
    size_t from = 0;
    for (uint64_t cuts = dice.Between(1, 3); cuts > 0; --cuts) {
      // Half of the cuts fall in the header.
      const size_t reach = std::min(SizeOf(read) - from, dice.OneOf<size_t>({24, SIZE_MAX}));
      const size_t to = from + dice.Between(0, reach);
      pieces.push_back({&read, std::exchange(from, to), to});
    }
    pieces.push_back({&read, from, SizeOf(read)});
  }
  const Duration longest_gap = dice.OneOf({world_.plan.latency, world_.plan.pace});
  while (!pieces.empty()) {
    std::swap(pieces[dice.Below(pieces.size())], pieces.back());
    Fetch(*pieces.back().read, pieces.back().from, pieces.back().to);
    pieces.pop_back();
    if (!pieces.empty()) world_.scheduler.SleepFor(dice.UpTo(longest_gap / reads.size()));
  }
  for (size_t i = 0; i < reads.size(); ++i) {
    std::string got(reads[i].head.begin(), reads[i].head.end());
    got.append(reads[i].tail.begin(), reads[i].tail.end());
    if (got != before[i] && got != in_memory(reads[i])) world_.tally.Add(Seen::kTornRead);
  }
}

void WireChannel::Fetch(const RemoteRead& read, size_t from, size_t to) {
  const std::string_view source = memory_->bytes.substr(read.offset, to);
  const size_t head = read.head.size();
  if (from < head) CopyTo(read.head.data() + from, source.substr(from, head - from));
  from = std::max(from, head);
  if (from < to) CopyTo(read.tail.data() + (from - head), source.substr(from));
}

}  // namespace leasekv::sim
