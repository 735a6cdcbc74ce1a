#pragma once

#include <deque>

#include "server/net/memcached/dialect.h"
#include "server/net/memcached/responses.h"

namespace leasekv::server::memcached {

// memcached's binary protocol. A request that the codec answers itself stays in the input until
// the deferred ones have their responses.
class BinaryCodec final : public Dialect {
 public:
  using Dialect::Dialect;

  void Defer() override;
  Input Decode(Request& request) override;
  std::optional<Codec::Part> DecodePart(uint64_t left) override;
  size_t Encode(const Outcome& outcome) override;
  size_t EncodePart(std::string_view rest) override;
  Input RefuseLogin(std::string_view line) override;

 private:
  struct Deferred {
    Packet packet;
    std::string key;
    std::optional<Packet> noop;  // One that follows it. Clients end each batch with one.
  };

  Input CloseFor(Status why) override;
  Input Refuse(ResponseStatus status, std::string_view text, Status why);
  Input TakeCommand(Request& request);
  Input PrefetchGets(Request& request);
  Input TakeOwnRequest();
  Input TakeSasl();
  void EndResponse();

  Packet packet_;  // The last one that has been read.
  std::string_view key_;
  std::deque<Deferred> deferred_;
};

}  // namespace leasekv::server::memcached
