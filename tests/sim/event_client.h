#pragma once

#include "client/client_impl.h"
#include "tests/sim/event_core.h"

namespace leasekv::sim {

// Some of Client's calls, run as the asynchronous APIs run them: all at once on one thread, and in
// order on each key. A few are cancelled.
class EventClient {
 public:
  // It shares the context of `client`, and starts its thread.
  EventClient(World& world, Host& host, std::shared_ptr<Client> client)
      : world_(world),
        host_(host),
        thread_(world.scheduler.Spawn(
            [this, client = std::move(client)]() mutable { Loop(std::move(client)); })) {}

  void Stop() {
    stopping_ = true;
    world_.scheduler.Wake(thread_, world_.now());
  }

  using Key = std::string_view;
  using Op = proto::Op;
  Status Get(Key key, std::string* value, RecordInfo* info, const CallOptions& options) {
    return Run(client::KeyCall(Op::kGet, key, value), options.timeout, info);
  }
  Status Set(Key key, std::string_view value, const WriteOptions& options) {
    return Run(client::WriteCall(Op::kSet, {key, value}, options), options.timeout);
  }
  Status Add(Key key, std::string_view value, const WriteOptions& options) {
    return Run(client::WriteCall(Op::kAdd, {key, value}, options), options.timeout);
  }
  Status CompareAndSet(Key key, std::string_view value, uint64_t version,
                       const WriteOptions& options) {
    return Run(client::WriteCall(Op::kCompareAndSet, {key, value}, options, version),
               options.timeout);
  }
  Status Append(Key key, std::string_view tail, const CallOptions& options) {
    return Run(client::WriteCall(Op::kAppend, {key, tail}, {}), options.timeout);
  }
  Status Increment(Key key, uint64_t amount, uint64_t* count, const CallOptions& options) {
    std::string text;
    Status status =
        Run(client::WriteCall(Op::kIncrement, {key}, {}, amount, &text), options.timeout);
    *count = client::ParseCount(text);
    return status;
  }
  Status Delete(Key key, const CallOptions& options) {
    return Run(client::KeyCall(Op::kDelete, key), options.timeout);
  }

 private:
  struct Item {
    client::Call call;
    client::Job job;
    Scheduler::ThreadId caller;
    Time cancel_at;
    bool is_started = false;
    bool is_over = false;
  };

  Status Run(client::Call call, std::optional<Duration> timeout, RecordInfo* info = nullptr);
  void Loop(std::shared_ptr<Client> client);

  World& world_;
  Host& host_;
  const Scheduler::ThreadId thread_;
  std::list<Item*> items_;
  bool stopping_ = false;
};

}  // namespace leasekv::sim
