#pragma once

#include <memory>
#include <optional>
#include <span>
#include <vector>

#include "client/back_off.h"
#include "client/cache/value_cache.h"
#include "client/context.h"
#include "client/reader.h"
#include "client/upgrader.h"
#include "common/fork.h"

namespace leasekv::client {

// Gives a call that breaks a limit its outcome.
void CheckArguments(Call& call);

// What a user is told when a server has turned a call away.
Status Misdirected(const Status& moved, bool has_map);

// A get by request. The second gives it the call's outcome, and returns whether that is a hit.
Call CallFor(const Get& get);
bool TakeReply(const Get& get, Call& call);

// A client's dealings with one server: keeps it connected, and decides what may be tried again.
class ServerClient {
 public:
  // It is one of `servers`, which share the memory for addresses.
  ServerClient(Context& context, std::unique_ptr<Dialer> dialer, size_t servers = 1);
  ~ServerClient();

  // It may be null.
  void UseCache(std::shared_ptr<ValueCache> cache);

  // One attempt.
  Status Connect(Deadline& deadline);

  // Gives every call an outcome. A read is sent again on a new connection; a write never is, and
  // once one's outcome is unknown no later one is sent, since the two could swap places.
  void Execute(std::span<Call> calls, Deadline& deadline);

  bool GetLocal(std::string_view key, std::string* value, RecordInfo* info) {
    if (!cache_ || fork_.forked() || !cache_->Get(*cache_reader_, key, value, info)) return false;
    ++context_.counters.gets;
    ++context_.counters.local_hits;
    return true;
  }

  // Up to Reader::kMaxLookups keys: from the server's memory where that works, else by request.
  void Fetch(std::span<const Get> gets, Deadline& deadline);

  Status Register(std::span<char> buffer);
  void Unregister(std::span<char> buffer, Deadline& deadline);

  // The same in steps, for a caller that overlaps several servers' work.

  // One attempt to connect, if there is no connection and the back-off allows it.
  Status EnsureConnected(Deadline& deadline);
  // Changes to a faster transport if one has been found. No exchange or READ may be under way.
  void Upgrade() {
    if (upgrader_ && connection_) PollUpgrader();
  }
  Connection* connection() { return connection_.get(); }
  // Ends an exchange of `calls`. After a failure, returns why no more of them may be sent, or ok.
  Status EndExchange(std::span<Call> calls, const Status& outcome);

  bool waits_for_reads() const { return reader_ && !reader_->reads_by_copying(); }
  // Posts the first READs, which FinishReads must follow. With `may_ping` that waits for the server
  // if trust in it has run out. It adds the gets that need a request to `unanswered`.
  void StartReads(std::span<const Get> gets, Deadline& deadline);
  void FinishReads(std::span<const Get> gets, Deadline& deadline, bool may_ping,
                   std::vector<Get>& unanswered);
  // Gives a get its success, and offers its value to the local cache.
  void OnHit(const Get& get, const RecordInfo& info);

 private:
  void LeaveToParent();
  Status Use(Link link);
  void PollUpgrader();
  void SendLastRenewals();
  Status Reconnect(Deadline& deadline);
  void Disconnect(const Status& why);

  Context& context_;
  Clock& clock_;
  const std::unique_ptr<Dialer> dialer_;
  const size_t address_cache_bytes_;
  std::shared_ptr<ValueCache> cache_;
  ValueTable::Reader* cache_reader_ = nullptr;

  ForkDetector fork_;
  std::unique_ptr<Connection> connection_;
  std::optional<Reader> reader_;        // Only on a transport with READs.
  std::unique_ptr<Upgrader> upgrader_;  // Only while a faster transport may come to work.
  bool has_connected_ = false;
  bool reading_ = false;

  Status last_failure_;  // Ok if nothing has failed since the last connection was made.
  Instant refusal_stands_until_ = Instant::min();
  BackOff back_off_;

  std::vector<Lookup> lookups_;
  std::vector<Get> unanswered_;
  std::vector<Call> calls_;
};

}  // namespace leasekv::client
