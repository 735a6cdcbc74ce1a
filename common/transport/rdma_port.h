#pragma once

#include <optional>
#include <string>
#include <vector>

#include "common/fd.h"
#include "common/transport/verbs.h"

namespace leasekv {

// Listens for RDMA connection requests at an address, on whichever device has that address now.
class RdmaPort {
 public:
  // Unless `endpoint` is a wildcard, its address must be on one of `devices`.
  static Result<RdmaPort> Open(const Endpoint& endpoint, std::vector<ibv_context*> devices);

  uint16_t number() const { return endpoint_.port(); }

  // An address of `device` that is listened on, if it has one.
  std::optional<Endpoint> AddressOn(const ibv_context* device) const;

  // Readable while NextRequest has work. The caller owns a request's id.
  int requests_descriptor() const { return events_->fd; }
  Result<std::optional<verbs::Event>> NextRequest();

  // Readable when FollowAddresses should be called. That call returns what it did, for the log.
  int timer_descriptor() const { return timer_.get(); }
  std::vector<std::string> FollowAddresses();

 private:
  struct Binding {
    Endpoint address;
    verbs::Owned<rdma_cm_id> id;  // Null while the address cannot be listened on.
  };

  std::vector<Endpoint> CoveredAddresses() const;
  Result<verbs::Owned<rdma_cm_id>> Listen(Endpoint address) const;

  Endpoint endpoint_;
  std::vector<ibv_context*> devices_;
  Fd timer_;
  verbs::Owned<rdma_event_channel> events_;
  std::vector<Binding> bindings_;
};

}  // namespace leasekv
