#include "tests/fuzz/conversation.h"

#include <sys/socket.h>

namespace leasekv::fuzz {

bool ChooseTokens(FuzzedDataProvider& input, Rig& rig) {
  const auto last = input.ConsumeIntegral<uint8_t>();
  server::Tokens tokens;
  if (last == 'U' || last == 'B') tokens.users.emplace_back(kUserToken);
  if (last == 'A' || last == 'B') tokens.admins.emplace_back(kAdminToken);
  Require(rig.service().access.SetTokens(tokens).ok(), "tokens can be set");
  return !tokens.users.empty();
}

void RequireThatNothingRan(Rig& rig) {
  const proto::Stats stats = rig.engine().Stats();
  Require(stats.at("writes") + stats.at("served_misses") == 0, "no command runs before a login");
}

std::string DrawPiece(FuzzedDataProvider& input) {
  std::string piece;
  for (const char byte : input.ConsumeRandomLengthString())
    piece.append(byte == '~' && piece.size() < 100'000 ? 10'000 : 1, byte);
  return piece;
}

Conversation::Conversation(Rig& rig, const MakeCodec& make_codec) : rig_(rig) {
  std::array<int, 2> ends{};
  Require(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, ends.data()) == 0,
          "sockets are made");
  socket_ = Fd(ends[0]);
  runner_.emplace(rig.service(), make_codec(Fd(ends[1])), [] {});
}

void Conversation::Say(std::string_view bytes) {
  const ssize_t taken = send(socket_.get(), bytes.data(), bytes.size(), MSG_NOSIGNAL);
  sent_ += bytes.substr(0, std::max<ssize_t>(taken, 0));
  static std::array<char, 64 * kKiB> buffer;
  for (int turns = 0; turns < 100; ++turns) {
    runner_->link().Wake(/*hung_up=*/false);
    const bool is_idle = runner_->Serve() == server::ConnectionRunner::Activity::kIdle;
    rig_.clock().SleepFor(10ms);
    const ssize_t got = recv(socket_.get(), buffer.data(), buffer.size(), 0);
    if (got <= 0 && is_idle) break;
    replies_.append(buffer.data(), std::max<ssize_t>(got, 0));
  }
  runner_->Tick();
}

}  // namespace leasekv::fuzz
