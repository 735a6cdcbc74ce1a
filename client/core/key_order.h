#pragma once

#include <unordered_map>
#include <vector>

#include "client/core/call.h"

namespace leasekv::client {

// Keeps a core's calls on each key in the order in which they entered. Reads may be under way
// together. So may small writes to a single server, which keeps their order on their connection.
// A transaction is a write of each of its keys.
class KeyOrder {
 public:
  // A call that may now be able to go is added to `ready`.
  KeyOrder(bool has_one_server, CallList& ready) : has_one_server_(has_one_server), ready_(ready) {}

  void Enter(Call& call);
  // The next three need a call that has entered. If it may not go, it can be left until it is
  // ready.
  bool MayGo(const Call& call) const;
  void OnUnderWay(const Call& call);
  void Leave(Call& call);

  // A job may also enter for all keys with a prefix. Its own calls then do not enter.
  void Enter(const Job& job, std::string_view prefix);
  bool HasCallsBefore(const Job& job) const;
  void Leave(const Job& job);

 private:
  struct Prefix {
    const Job* job;
    std::string_view text;
    uint64_t serial;
  };

  bool MayPipeline(const Call& call) const {
    return has_one_server_ && call.command.writes() && !call.MayHoldUpItsConnection();
  }
  bool Join(Call& call, KeyTurn& turn);  // False if the call is in that queue already.
  bool IsDue(const KeyTurn& own) const;
  void Leave(KeyTurn& turn);
  void Wake(const KeyTurn* turn);

  const bool has_one_server_;
  CallList& ready_;
  std::unordered_map<size_t, IntrusiveList<KeyTurn>> queues_;  // By the key's hash.
  std::vector<Prefix> prefixes_;
  uint64_t last_serial_ = 0;
};

}  // namespace leasekv::client
