#pragma once

#include "tests/fuzz/health.h"

namespace leasekv::fuzz {

inline constexpr std::string_view kUserToken = "sesame";
inline constexpr std::string_view kAdminToken = "master";

// Sets the tokens that the input's last byte chooses: U for the user's, A for the admin's, B for
// both. Returns whether a client must log in.
bool ChooseTokens(FuzzedDataProvider& input, Rig& rig);
void RequireThatNothingRan(Rig& rig);

// What arrives at once. A backslash ends it, and a tilde stands for many bytes.
std::string DrawPiece(FuzzedDataProvider& input);

// One connection to the memcached or the Redis port.
class Conversation {
 public:
  using MakeCodec = std::function<std::unique_ptr<server::Codec>(Fd socket)>;

  Conversation(Rig& rig, const MakeCodec& make_codec);

  // Sends what the socket takes of `bytes`, and serves the connection until it rests.
  void Say(std::string_view bytes);

  const std::string& sent() const { return sent_; }
  const std::string& replies() const { return replies_; }

 private:
  Rig& rig_;
  Fd socket_;
  std::optional<server::ConnectionRunner> runner_;
  std::string sent_;
  std::string replies_;
};

}  // namespace leasekv::fuzz
