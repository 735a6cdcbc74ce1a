// What clients send to the memcached port.

#include "server/net/memcached/port_codec.h"
#include "tests/fuzz/conversation.h"

namespace leasekv::fuzz {

// The first byte chooses the protocol. With a token, the input also reaches the login and TLS.
void Memcached(FuzzedDataProvider& input) {
  Rig rig(kServerMemory);
  rig.clock().SleepFor(proto::kTrustTerm);
  const bool must_log_in = ChooseTokens(input, rig);
  {
    Conversation talk(rig, [&rig](Fd socket) {
      return std::make_unique<server::memcached::PortCodec>(rig.service(), std::move(socket));
    });
    while (input.remaining_bytes() > 0) talk.Say(DrawPiece(input));
    const auto has_sent = [&sent = talk.sent()](std::string_view token) {
      return sent.find(StrCat(" ", token, "\r\n")) != std::string::npos ||
             sent.find(StrCat(std::string(1, '\0'), token)) != std::string::npos;
    };
    if (must_log_in && !has_sent(kUserToken) && !has_sent(kAdminToken)) RequireThatNothingRan(rig);
  }
  RequireHealth(rig);
}

}  // namespace leasekv::fuzz
