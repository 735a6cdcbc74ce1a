#pragma once

#include <string>

#include "client/client_impl.h"

namespace leasekv::client {

// One GetOrLoad, in steps, so that a caller who shares its client need not hold it in between:
//
//   Ask until it is not kAlreadyExists, with a pause each time. On kNotFound, load the value, and
//   then Fill or GiveUp.
class LoadTurn {
 public:
  LoadTurn(std::string_view key, const LoadOptions& options) : key_(key), options_(options) {}

  // Ok with the value; kNotFound if this caller is to load it; kAlreadyExists while another does.
  Status Ask(Client& client, std::string* value);
  Duration pause() const { return pause_; }

  Status Fill(Client& client, std::string_view value) const;
  void GiveUp(Client& client) const;

 private:
  Status PlanPause(Client::Impl& impl);

  const std::string key_;
  const LoadOptions options_;
  std::optional<Instant> waiting_since_;
  Duration pause_{0};
  uint64_t claimant_ = 0;  // Tells the server that a claim which is sent again is the same one.
  uint64_t ticket_ = 0;    // Zero if the server has no room to note the load.
};

}  // namespace leasekv::client
