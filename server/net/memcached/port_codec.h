#pragma once

#include <memory>

#include "server/net/stream_codec.h"

namespace leasekv::server::memcached {

class Dialect;

// A connection to the memcached port. Its first byte chooses the Dialect that reads and writes the
// rest. The rules of logging in are here, since they hold for both.
class PortCodec final : public StreamCodec {
 public:
  PortCodec(Service& service, Fd socket);
  ~PortCodec() override;

  void Defer() override;
  Input Decode(Request& request) override;
  std::optional<Part> DecodePart(std::span<char> place, uint64_t left) override;
  size_t Encode(const Reply& reply) override;
  size_t EncodePart(uint16_t id, std::string_view rest) override;
  void Flush() override;
  Status StatusAt(ServerTime now) const override;

  // The rest is for the dialects.
  using StreamCodec::is_private;
  using StreamCodec::ReadMore;
  using StreamCodec::WritePart;

  bool is_admitted() const { return is_admitted_; }
  void Admit(Role role);
  // Returns whether the server lets a client in without a token, and has.
  bool AdmitWithoutToken();
  // Returns whether the client may try a token now. If so, its next try has to wait.
  bool TakeGuess();

 private:
  Input ChooseDialect();

  std::unique_ptr<Dialect> dialect_;
  bool is_admitted_ = false;
  ServerTime next_guess_at_;
  const ServerTime give_up_at_;  // On a login.
};

}  // namespace leasekv::server::memcached
