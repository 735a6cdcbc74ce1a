#include "tests/sim/wire.h"

#include "common/bytes.h"
#include "common/transport/channel.h"

namespace leasekv::sim {
namespace {

bool IsReply(std::string_view message, proto::Op op) {
  const std::optional<proto::Reply> reply = Take<proto::Reply>(message);
  return reply && reply->op == op;
}

}  // namespace

void Wire::Send(Side side, std::string message) {
  if (!HasRoom(side) || message.size() > kMaxMessageBytes) {
    world_.Fail("a message was sent that the channel had no room for");
  }
  End& peer = ends_[Opposite(side)];
  peer.inbox.push_back({std::move(message)});
  ++peer.unflushed;
}

void Wire::Flush(Side side) {
  if (broken_) return;
  End& peer = ends_[Opposite(side)];
  for (; peer.unflushed > 0; --peer.unflushed) {
    const size_t index = peer.inbox.size() - peer.unflushed;
    peer.last_arrival = std::max(peer.last_arrival, world_.now() + DrawDelay());
    peer.inbox[index].arrives_at = peer.last_arrival;
    if (side == kServerSide && index > 0) MaybeOvertake(peer.inbox[index - 1], peer.inbox[index]);
    Wake(Opposite(side), peer.last_arrival);
  }
}

// No transport reorders, but the client promises not to rely on that for recalls.
void Wire::MaybeOvertake(Message& ahead, Message& behind) {
  if (!IsReply(behind.bytes, proto::Op::kRecall) || !IsReply(ahead.bytes, proto::Op::kLease) ||
      !world_.Strikes(world_.plan.overtake_chance)) {
    return;
  }
  std::swap(ahead.bytes, behind.bytes);
  world_.tally.Add(Seen::kOvertakingRecall);
  world_.Trace("a recall overtakes a grant");
}

bool Wire::HasInput(Side side) const {
  const std::deque<Message>& inbox = ends_[side].inbox;
  return !inbox.empty() && ArrivalOf(inbox.front(), side) <= world_.now();
}

std::string Wire::Receive(Side side) {
  if (!HasRoom(Opposite(side))) {
    ends_[Opposite(side)].room_freed = true;
    Wake(Opposite(side), world_.now());
  }
  std::string message = std::move(ends_[side].inbox.front().bytes);
  ends_[side].inbox.pop_front();
  return message;
}

Time Wire::NextNews(Side side, Time after) const {
  const End& end = ends_[side];
  const Time news = end.learns_of_end_at > after ? end.learns_of_end_at : kNever;
  for (const Message& message : end.inbox) {
    if (ArrivalOf(message, side) > after) return std::min(news, ArrivalOf(message, side));
  }
  return news;
}

void Wire::Close(Side side) {
  if (side == kServerSide) dropped_by_server_ = true;
  if (broken_) return;
  const Side peer = Opposite(side);
  const Time sent = std::max({world_.now(), ends_[peer].last_arrival, route_.blocked_until[peer]});
  LearnOfEnd(peer, sent + world_.dice.UpTo(world_.plan.latency));
}

void Wire::Break() {
  if (std::exchange(broken_, true)) return;
  for (const Side side : {kClientSide, kServerSide}) {
    for (Message& message : ends_[side].inbox) {
      if (message.arrives_at > world_.now()) message.arrives_at = kNever;
    }
    LearnOfEnd(side, world_.dice.OneOf({world_.now(), world_.EndOfFault(), kNever}));
  }
}

void Wire::LearnOfEnd(Side side, Time time) {
  if (time == kNever) return;
  Time& learns_at = ends_[side].learns_of_end_at;
  learns_at = std::min(learns_at, time + 1ns);
  Wake(side, learns_at);
}

Duration Wire::DrawDelay() {
  const Duration usual = world_.dice.UpTo(world_.plan.latency);
  if (!world_.Strikes(world_.plan.late_chance)) return usual;
  const Time arrival = world_.EndOfFault() + usual;
  world_.tally.Add(Seen::kLateMessage);
  route_.NoteTrouble(arrival);
  return arrival - world_.now();
}

void Wire::Wake(Side side, Time time) {
  if (const auto reader = ends_[side].reader) world_.scheduler.Wake(*reader, time);
}

}  // namespace leasekv::sim
