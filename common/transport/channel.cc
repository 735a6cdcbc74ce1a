#include "common/transport/channel.h"

#include <sys/eventfd.h>

#include "common/transport/socket.h"
#include "common/units.h"

namespace leasekv {
namespace {

// Counted, not timed, so that a quick answer costs no clock read. Together they last about as
// long as it takes to wake a sleeping peer.
int SpinsFor(PeerPlace place) {
  if (place == PeerPlace::kThisCore) return 0;
  return place == PeerPlace::kUnknown ? 400 : 4000;
}
constexpr int kYields = 200;

}  // namespace

size_t Channel::SendParts(std::string_view head, std::string_view bytes) {
  const std::string_view part = bytes.substr(0, kMaxMessageBytes - head.size());
  Send(head, part);
  return part.size();
}

bool Channel::Read(std::span<const RemoteRead> reads, Deadline& deadline) {
  for (StartReads(reads); !PollReads(); Wait(/*for_room=*/false, deadline)) {
    if (deadline.Passed()) {
      Fail(Error(Code::kDeadlineExceeded, "an RDMA READ took more than ",
                 FormatDuration(deadline.timeout()), "; check the link to the server"));
    }
    if (!status_.ok()) return false;
  }
  return true;
}

void Channel::Wait(bool for_room, Deadline& deadline) {
  WaitUntil([this, for_room] { return HasInput() || (for_room && HasRoom()); }, deadline);
}

void Channel::WaitUntil(const std::function<bool()>& ready, Deadline& deadline) {
  const auto over = [&] { return ready() || !status_.ok(); };
  const int spin_rounds = SpinsFor(peer_place());
  for (int round = 0; spins() && round < spin_rounds + kYields; ++round) {
    if (over()) return;
    if (round < spin_rounds) continue;
    if (deadline.Passed()) return;
    if (!yielder_.Yield()) break;
  }
  while (!over()) {
    const Duration remaining = deadline.NextSleep();
    if (remaining <= 0ns) return;
    Arm();
    if (!over()) Sleep(remaining);
  }
}

void Channel::Doze(Duration longest, const Fd& bell) {
  Arm();
  if (!HasInput() && status_.ok()) Sleep(longest, bell.get());
}

void Channel::CheckPeer() { Sleep(0ns); }

void Channel::Sleep(Duration longest, int bell) {
  const std::array<pollfd, 2> own = descriptors();
  std::array<pollfd, 3> watched = {own[0], own[1], {bell, POLLIN, 0}};
  if (!PollFor(watched, longest)) return;
  eventfd_t rings = 0;
  if (watched[2].revents != 0) eventfd_read(bell, &rings);
  Wake(((watched[0].revents | watched[1].revents) & (POLLRDHUP | POLLHUP | POLLERR)) != 0);
}

void Channel::Fail(Status status) {
  if (status_.ok()) status_ = std::move(status);
}

void Channel::FailClosed() { Fail(Error(Code::kUnavailable, "the peer closed the connection")); }

void Channel::FailBadLength(size_t length) {
  Fail(Error(Code::kProtocolError, "a message claims ", length, " bytes where the limit is ",
             kMaxMessageBytes, "; check that both ends are leasekv, and the port"));
}

}  // namespace leasekv
