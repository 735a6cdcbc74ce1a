// Threads that make random calls and record them.

#include <thread>

#include "tests/history/processes/roles.h"
#include "tests/history/processes/values.h"
#include "tests/support/matchers.h"

namespace leasekv::history {
namespace {

using enum Event::Kind;

constexpr uint32_t kThreads = 2;

class Caller {
 public:
  Caller(Board& board, uint32_t actor, Client& client)
      : board_(board), actor_(actor), client_(client), random_(actor) {}

  void Run() {
    while (!board_.clients_should_exit) {
      const uint64_t hits_before = client_.counters().local_hits;
      CallOnce();
      board_.local_hits += client_.counters().local_hits - hits_before;
      // Leaves time for leases to be granted, and keeps the history's size in bounds.
      if (OneIn(4)) SystemClock().SleepFor(1ms);
    }
  }

 private:
  struct Seen {
    uint64_t value = 0;
    uint64_t version = 0;
  };

  bool OneIn(uint64_t count) { return random_.Below(count) == 0; }
  uint64_t HotKey() { return random_.Below(kHotKeys); }
  uint64_t ColdKey() { return kHotKeys + random_.Below(kColdKeys); }
  uint64_t AnyKey() { return OneIn(5) ? ColdKey() : HotKey(); }
  // Most are shorter than a read lease.
  Duration SomeTtl() { return OneIn(3) ? 1ms * static_cast<int64_t>(1 + random_.Below(40)) : 0ms; }

  void CallOnce() {
    // The impatient calls give up on a stopped server or holder, and leave unknown outcomes.
    options_.timeout = OneIn(4) ? kReadLeaseTerm / 2 : 60s;
    if (OneIn(3000)) return Record({.kind = kFlush}, [&] { return client_.Flush(options_); });
    const uint64_t percent = random_.Below(100);
    if (percent < 70) return Get(AnyKey());
    if (percent < 76) return GetBatch();
    if (percent < 82) return Exists(AnyKey());
    if (percent < 90) return Write(kSet, ColdKey());
    if (percent < 94) return Write(kSet, HotKey());
    if (percent < 96) return Write(kAdd, AnyKey());
    if (percent < 98) return Write(kCompareAndSet, AnyKey());
    if (percent < 99) return Touch(AnyKey());
    Delete(AnyKey());
  }

  Journal::Ticket Begin(Event event) {
    event.actor = actor_;
    return board_.journal.Begin(event);
  }

  void Finish(Journal::Ticket ticket, const Status& status, uint64_t value_read = 0) {
    board_.journal.Finish(ticket, status.code(), value_read);
    if (status.ok() || status.IsNotFound()) ++board_.answered_calls;
  }

  template <typename Call>
  void Record(const Event& event, Call call) {
    const Journal::Ticket ticket = Begin(event);
    Finish(ticket, call());
  }

  void FinishGet(Journal::Ticket ticket, uint64_t key, const GetResult& result) {
    if (!result.status.ok()) return Finish(ticket, result.status);
    seen_[key] = {ValueNumber(key, result.value), result.info.version};
    Finish(ticket, result.status, seen_[key].value);
  }

  void Get(uint64_t key) {
    GetResult result;
    const Journal::Ticket ticket = Begin({.kind = kGet, .key = key});
    result.status = client_.Get(KeyBytes(key), &result.value, &result.info, options_);
    FinishGet(ticket, key, result);
  }

  void GetBatch() {
    const std::array keys = {AnyKey(), AnyKey(), AnyKey()};
    std::array<std::string, keys.size()> names;
    std::array<Journal::Ticket, keys.size()> tickets{};
    for (size_t i = 0; i < keys.size(); ++i) {
      names[i] = KeyBytes(keys[i]);
      tickets[i] = Begin({.kind = kGet, .key = keys[i]});
    }
    std::vector<GetResult> results;
    client_.GetBatch(std::vector<std::string_view>(names.begin(), names.end()), &results, options_);
    for (size_t i = 0; i < keys.size(); ++i) FinishGet(tickets[i], keys[i], results[i]);
  }

  void Exists(uint64_t key) {
    Record({.kind = kExists, .key = key}, [&] { return client_.Exists(KeyBytes(key), options_); });
  }

  void Write(Event::Kind kind, uint64_t key) {
    const Seen seen = seen_[key];
    const Event event{.kind = kind,
                      .key = key,
                      .value = board_.journal.NewValue(),
                      .expected = seen.value,
                      .ttl = SomeTtl()};
    const std::string name = KeyBytes(key);
    const std::string bytes = ValueBytes(key, event.value);
    const WriteOptions options{.ttl = event.ttl, .timeout = options_.timeout};
    Record(event, [&] {
      if (kind == kSet) return client_.Set(name, bytes, options);
      if (kind == kAdd) return client_.Add(name, bytes, options);
      return client_.CompareAndSet(name, bytes, seen.version, options);
    });
  }

  void Touch(uint64_t key) {
    const Duration ttl = SomeTtl();
    Record({.kind = kTouch, .key = key, .ttl = ttl},
           [&] { return client_.Touch(KeyBytes(key), ttl, options_); });
  }

  void Delete(uint64_t key) {
    Record({.kind = kDelete, .key = key}, [&] { return client_.Delete(KeyBytes(key), options_); });
  }

  Board& board_;
  const uint32_t actor_;
  Client& client_;
  Random random_;
  CallOptions options_;
  std::array<Seen, kHotKeys + kColdKeys> seen_;
};

void CallUntilExit(Board& board, uint32_t actor, const Options& options) {
  const std::string address = StrCat(board.host.data(), ":", board.port.load());
  std::unique_ptr<Client> client;
  // The server may be down just now.
  while (!Client::Open(options, address, &client).ok()) {
    if (board.clients_should_exit) return;
    SystemClock().SleepFor(10ms);
  }
  Caller(board, actor, *client).Run();
}

}  // namespace

void RunClient(Role role, uint32_t number, Board& board) {
  Options options{.transport = board.transport, .timeout = 60s, .address_cache_bytes = 64 * kKiB};
  if (role != Role::kPlainClient) {
    const LocalCacheOptions cache{.bytes = 2 * kMiB, .on_demand = role == Role::kOnDemandClient};
    if (!LocalCache::Create(cache, &options.local_cache).ok()) std::abort();
  }
  std::array<std::jthread, kThreads> threads;
  for (uint32_t i = 0; i < kThreads; ++i) {
    threads[i] = std::jthread([&, i] { CallUntilExit(board, number * kThreads + i, options); });
  }
}

}  // namespace leasekv::history
