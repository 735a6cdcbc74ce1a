#pragma once

#include <functional>

#include "client/cluster/directory.h"
#include "client/server_client.h"

namespace leasekv::client {

// Takes each call to the server that has its key, and overlaps the servers' work. A call that a
// server turns away, or that cannot be sent, waits for another map and goes again.
class Router {
 public:
  // Tests supply their own.
  struct Means {
    std::function<Result<std::shared_ptr<Directory>>(Deadline&)> open_directory;
    std::function<std::unique_ptr<Dialer>(const std::string& address, const std::string& cluster)>
        dialer_for;
    // The local cache's part for one of so many servers, or null.
    std::function<std::shared_ptr<ValueCache>(const std::string& address,
                                              const std::string& cluster, size_t servers)>
        cache_for;
  };

  Router(Context& context, Means means)
      : context_(context), clock_(context.clock), means_(std::move(means)) {}

  // Gets the map, and shows that some server accepts this client.
  Status Connect(Deadline& deadline);

  // As in ServerClient.
  void Execute(std::span<Call> calls, Deadline& deadline);
  bool GetLocal(std::string_view key, std::string* value, RecordInfo* info);

  // Answers what it can from the servers' memory. FinishFetches asks for the rest, all at once, so
  // that a server which is down holds up no other's keys.
  void Fetch(std::span<const Get> gets, Deadline& deadline);
  void FinishFetches(Deadline& deadline) {
    if (!unanswered_.empty()) AskForUnanswered(deadline);
  }

  Status Flush(Deadline& deadline);

  Result<std::vector<std::string>> Addresses(Deadline& deadline);
  void ForEachServer(const std::function<void(ServerClient&)>& visit);

 private:
  struct Peer {
    Peer(Context& context, std::string its_address, std::unique_ptr<Dialer> dialer, size_t servers)
        : address(std::move(its_address)), server(context, std::move(dialer), servers) {}

    Status Named(const Status& failure) const {
      return Error(failure.code(), Escape(address), ": ", failure.message());
    }

    const std::string address;
    ServerClient server;
    bool gone = false;  // From the map.
    Duration connect_time = 250ms;
    Deadline::Cancelled should_stop;  // Ends a wait for it.

    std::vector<Get> gets;
    std::vector<Call> calls;        // Under way,
    std::vector<size_t> originals;  // and their places in the caller's.
  };

  Status Follow(Deadline& deadline) {
    return directory_ && directory_->version() == version_ && !fork_.forked()
               ? Status()
               : TakeNewMap(deadline);
  }
  Status TakeNewMap(Deadline& deadline);
  std::shared_ptr<Peer> NewPeer(const std::string& address);
  Peer* OwnerOf(std::string_view key) const {
    const uint16_t number = owners_[cluster::ShardOf(key)];
    return number == cluster::ShardMap::kNobody ? nullptr : peers_[number].get();
  }
  void AskForUnanswered(Deadline& deadline);

  // router_calls.cc
  Status JoinList(Deadline& deadline);
  void ExecuteOnce(std::span<Call> calls, Deadline& deadline);
  void Distribute(std::span<Call> calls, Deadline& deadline);
  Status Begin(Peer& peer, Deadline& deadline, bool alone);
  bool Advance(Peer& peer, std::span<Call> calls);
  void Collect(Peer& peer, std::span<Call> calls, const Status& failure, bool is_final);

  Context& context_;
  Clock& clock_;
  const Means means_;
  ForkDetector fork_;
  bool may_cache_ = true;
  bool must_join_list_ = false;  // Before any key is used: at first, and after a refusal.

  std::shared_ptr<Directory> directory_;
  uint64_t version_ = 0;
  std::shared_ptr<const cluster::ShardMap> map_;
  std::array<uint16_t, cluster::kShards> owners_{};  // The map's, packed for the CPU's cache.
  std::vector<std::shared_ptr<Peer>> peers_;         // For each of the map's members.

  std::vector<Peer*> reading_;
  std::vector<Get> unanswered_;
  std::vector<size_t> waiting_;
  std::vector<std::shared_ptr<Peer>> active_;
};

}  // namespace leasekv::client
