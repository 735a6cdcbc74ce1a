#pragma once

#include <list>

#include "server/cluster/membership.h"
#include "server/net/access.h"
#include "server/net/memcached/upstream.h"

namespace leasekv::server::memcached {

// Takes one session's commands to the members that they are for. It never blocks.
class Forwarder {
 public:
  // Has the session served when the descriptor has news.
  using Watch = std::function<void(int fd)>;

  struct Errand {
    std::string_view key;  // None for a flush, which goes to every member.
    std::string line;
    std::optional<std::string_view> data;
    bool repeatable = false;        // It changes nothing, so it may be sent twice.
    std::string_view hidden_reply;  // A line that is not passed on, such as END after one key.
  };

  enum class Step {
    kBusy,
    kWaiting,
    kDone,
    kFailed,   // See failure(). If that is ok, the error has been passed on.
    kTryHere,  // The map says that the key is this server's now.
    kBroken,   // The client has a part of a reply.
  };

  Forwarder(Membership& membership, const Access& access, uint64_t cluster_id, Watch watch)
      : membership_(membership),
        access_(access),
        cluster_id_(cluster_id),
        watch_(std::move(watch)) {}

  // With `again`, it is the last errand, which has been tried here once more.
  void Begin(Errand errand, bool again, ServerTime now);
  Step Advance(TcpStream& client, ServerTime now);

  const Status& failure() const { return failure_; }

 private:
  struct Link {
    uint64_t member;
    Upstream upstream;
    std::string identity;  // Of the key that it offers, if any.
  };

  Step Send(ServerTime now);
  Status Connect(const cluster::Member& member);
  std::optional<TlsKey> NextKey() const;
  Step OnRefused();
  Step OnDone();
  Step TryLater(Status why, ServerTime now);

  Membership& membership_;
  const Access& access_;
  const uint64_t cluster_id_;
  const Watch watch_;
  std::list<Link> links_;  // The latest first.

  Errand errand_;
  bool under_way_ = false;  // On the first link.
  bool tried_here_ = false;
  std::vector<std::string> refused_;  // The identities that this attempt has offered in vain.
  std::shared_ptr<const cluster::ShardMap> flush_map_;
  size_t members_flushed_ = 0;
  ServerTime retry_at_;
  ServerTime give_up_at_;
  Status failure_;
};

}  // namespace leasekv::server::memcached
