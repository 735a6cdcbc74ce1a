#pragma once

#include "client/core/connector.h"
#include "client/core/context.h"
#include "client/core/reader.h"

namespace leasekv::client {

// Tells an event loop which channels there are.
class ChannelWatcher {
 public:
  virtual ~ChannelWatcher() = default;
  virtual Status Watch(Channel& channel) = 0;
  virtual void Forget(Channel& channel) = 0;
};

// A core's link to one server: its connection, its reader, and its part of the local cache.
//
// Calls come back through `returned`: either done, or with the failure that kept them from it.
class Peer : public ListNode {
 public:
  // What the peers of one core share.
  struct Shared {
    Context& context;
    CoreCounters& counters;
    ChannelWatcher* watcher;  // May be null.
    RegisteredBuffers buffers;
    Directory::Map map;
    CallList returned;
  };

  // With `rail`, it is one of the links in Link::rails.
  Peer(Shared& shared, std::string address, std::optional<size_t> rail = std::nullopt);
  ~Peer();

  // For a peer with no connection. Returns whether it now has one. It looks into that once for each
  // `round`, so that the calls of one round keep their order. `wait` is as in Attempts::Poll.
  bool Connect(uint64_t round, Deadline* wait);
  bool connecting() { return connector_.attempts().running(); }
  bool StopConnecting() { return connector_.Stop(); }
  // Why it is not connected. Ok if nothing has failed yet.
  const Status& failure() const { return failure_; }

  bool GetLocal(std::string_view key, std::string* value, RecordInfo* info) {
    if (!cache_ || !cache_->Get(*cache_reader_, key, value, info)) return false;
    shared_.counters.local_hits.Add();
    return true;
  }

  // Answers what it can without waiting. The keys are valid, and there are at most kMaxLookups.
  // Returns whether a next such call is worth making.
  bool GetNow(std::span<InlineGet> gets);
  bool reads_at_once() const { return reads_at_once_; }

  // These three need a connection.
  void Add(Call& call);
  bool Advance();
  void Abandon(Call& call);
  // Follows Abandon. After this the memory of the abandoned calls is not used.
  void Recover(bool timed_out);

  // Learns from a call that has succeeded.
  void OnSuccess(const Call& call);

  bool has_calls() const {
    return connection_ && (connection_->has_calls() || (reader_ && reader_->has_calls()));
  }
  bool has_work() const { return has_calls() || (connection_ && connection_->has_output()); }
  size_t rails() const { return rails_; }  // As its latest link had.
  // Whether no other job has calls here.
  bool IsFreeFor(const Job* job) const { return job == last_job_ || !has_calls(); }
  Connection* connection() const { return connection_.get(); }
  void Disconnect(const Status& why);

  // Takes the part of the local cache that suits the present map.
  void AttachCache();

  // Adds the address to a failure, if the client has more than one.
  Status Named(const Status& failure) const;

 private:
  std::unique_ptr<Connection> Prepare(Link link) const;
  Status Use(std::unique_ptr<Connection> connection);
  void UseCache(std::shared_ptr<ValueCache> cache);
  void Close();

  Shared& shared_;
  const std::string address_;
  const bool is_rail_;
  size_t rails_ = 0;
  const Job* last_job_ = nullptr;  // It may be gone.
  uint64_t round_ = 0;
  Status failure_;
  bool has_connected_ = false;
  std::shared_ptr<ValueCache> cache_;
  ValueTable::Reader* cache_reader_ = nullptr;
  std::unique_ptr<Connection> connection_;
  std::unique_ptr<Reader> reader_;  // Only on a transport with READs.
  bool reads_at_once_ = false;      // That is shared memory.
  Connector connector_;
};

}  // namespace leasekv::client
