#pragma once

#include "server/net/forwarder.h"
#include "server/net/redis/session.h"

namespace leasekv::server::redis {

// Goes through the keys of a session's database, a page at a time: those of a cache or a store, or
// of all the members of a cluster.
class Listing {
 public:
  // It may leave out the keys that do not start with `start`.
  Listing(Session& session, std::string_view start);

  // SCAN's cursor, which is below 2^53 for the sake of JavaScript. It is zero at both ends. Going
  // on from it may repeat keys, and one that is no longer known starts again.
  uint64_t Cursor() const;
  void GoOnFrom(uint64_t cursor);
  void JumpAnywhere();

  // A cache's page ends soon after `wanted` keys, unless that is zero.
  Task NextPage(uint32_t wanted);
  // They last until the session next asks the engine.
  std::span<const std::string_view> names() const { return names_; }
  bool done() const { return done_; }
  bool has_restarted() const { return has_restarted_; }  // With this page, since keys have moved.

 private:
  Session& session_;
  const bool is_store_;
  const bool is_cluster_;
  std::string prefix_;
  Forwarder::ListPlace place_;
  std::string last_key_;  // In place of that, for a store.
  std::vector<std::string_view> names_;
  bool done_ = false;
  bool has_restarted_ = false;
};

}  // namespace leasekv::server::redis
