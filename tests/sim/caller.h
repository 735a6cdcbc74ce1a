#pragma once

#include <vector>

#include "leasekv/client.h"
#include "tests/sim/event_client.h"
#include "tests/sim/ledger.h"
#include "tests/sim/memcached_client.h"

namespace leasekv::sim {

// An application's thread: it makes calls on one Client, and tells the ledger of each.
class Caller {
 public:
  // A shared client has `events`, and any other has `line`. `memcached` is null unless the plan
  // uses that port.
  Caller(World& world, Ledger& ledger, const Line* line, Client& client, MemcachedClient* memcached,
         EventClient* events)
      : world_(world),
        ledger_(ledger),
        line_(line),
        client_(client),
        memcached_(memcached),
        events_(events),
        last_read_(world.plan.keys + Plan::kCounters) {}

  void CallAtRandom();

  // For when the faults are over: fails the run unless calls succeed again, and keep doing so.
  void ExpectRecovery();

 private:
  using Kind = history::Event::Kind;

  struct Sighting {
    uint64_t value = 0;
    uint64_t version = 0;
  };
  struct Keys {
    std::vector<uint64_t> numbers;
    std::vector<std::string> names;
    std::vector<std::string_view> views() const { return {names.begin(), names.end()}; }
  };

  Status Get(uint64_t key);
  void GetRange(uint64_t key);
  void Probe(uint64_t key);
  Status Write(Kind kind, uint64_t key, size_t size);
  void Append(uint64_t key);
  void UseCounter(uint64_t key);
  void Change(Kind kind, uint64_t key);
  void GetBatch();
  void ExistsBatch();
  void SetBatch();

  // Runs `call` on the client of the port that this call has drawn.
  template <typename Call>
  Status OnPort(Call call) {
    return uses_events_ ? call(*events_) : OnBlockingPort(call);
  }
  template <typename Call>
  auto OnBlockingPort(Call call) {
    return uses_memcached_ ? call(*memcached_) : call(client_);
  }

  uint64_t DrawKey();
  Keys DrawKeys();
  size_t DrawSize();
  Duration DrawTtl();
  WriteOptions DrawWriteOptions();

  void RecordGet(uint64_t key, const GetResult& result);
  void RecordWrite(history::Event event, const Status& status, size_t size);
  void Record(history::Event event, const Status& status);
  void CheckWriteTime();
  Duration LongestWriteTime() const;

  World& world_;
  Ledger& ledger_;
  const Line* const line_;
  Client& client_;
  MemcachedClient* const memcached_;
  EventClient* const events_;
  std::vector<Sighting> last_read_;  // By key.
  GetResult result_;
  std::string after_;
  Time start_{0};  // Of the call in progress.
  Duration timeout_{0};
  bool uses_memcached_ = false;
  bool uses_events_ = false;
};

}  // namespace leasekv::sim
