#pragma once

#include <vector>

#include "leasekv/client.h"
#include "tests/sim/event_client.h"
#include "tests/sim/ledger.h"
#include "tests/sim/memcached_client.h"
#include "tests/sim/redis_client.h"

namespace leasekv::sim {

// An application's thread: it makes calls on one Client, and tells the ledger of each.
class Caller {
 public:
  // A shared client has `events`, and any other has `line`. `memcached` and `redis` are null unless
  // the plan uses those ports.
  Caller(World& world, Ledger& ledger, const Line* line, Client& client, MemcachedClient* memcached,
         RedisClient* redis, EventClient* events)
      : world_(world),
        ledger_(ledger),
        line_(line),
        client_(client),
        memcached_(memcached),
        redis_(redis),
        events_(events),
        last_read_(world.plan.all_keys()) {}

  void CallAtRandom();

  // For when the faults are over: fails the run unless calls succeed again, and keep doing so.
  void ExpectRecovery();

 private:
  using Kind = history::Event::Kind;

  static constexpr size_t kSmallestValue = 16;

  struct Sighting {
    uint64_t value = 0;
    uint64_t version = 0;
  };
  struct Keys {
    std::vector<uint64_t> numbers;
    std::vector<std::string> names;
    std::vector<std::string_view> views() const { return {names.begin(), names.end()}; }
  };
  // A command for the Redis port, and its event for each key.
  struct Order {
    RedisCommand command;
    std::vector<history::Event> events;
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

  // In caller_redis.cc.
  void CallRedis();
  Order DrawOrder(uint64_t key);
  Order KeyOrder(const char* command, Kind kind, uint64_t key) const;
  Order SetOrder(Kind kind, uint64_t key, Duration ttl = 0ns);
  Order SetManyOrder(const std::vector<uint64_t>& keys);
  Order GetManyOrder(const std::vector<uint64_t>& keys) const;
  void CountOnRedis(uint64_t key);
  void WatchAndSet(uint64_t key);
  static std::vector<RedisCommand> CommandsOf(std::span<const Order> orders);
  // These three fill in the values that were read.
  void Pipeline(std::span<Order> orders);
  void Transact(std::span<Order> orders);
  void RecordOrder(Order& order, const RedisReply& whole, bool is_atomic);
  void RecordAppend(history::Event event, const Status& status, bool has_created);
  void RecordRefusable(const history::Event& event, const Status& status);

  // In caller_pairs.cc.
  void UsePair(uint64_t first);
  void WritePair(uint64_t first);
  void ReadPairAtOnce(uint64_t first);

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
  RedisClient* const redis_;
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
