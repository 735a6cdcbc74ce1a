// Sets, deletes and TTLs in the simulated caches.

#include <algorithm>
#include <map>

#include "common/random.h"
#include "model/caches/catalog.h"
#include "model/caches/footprint.h"
#include "model/caches/replay.h"
#include "tests/support/matchers.h"

namespace leasekv::model {
namespace {

// Every operation, with a TTL on a third of them. A request takes a millisecond.
std::vector<Request> MixedRequests(uint64_t keys, uint32_t max_size, size_t count) {
  using enum Op;
  constexpr std::array kOps = {kGetOrFill, kGet, kGet,     kGet,    kSet,
                               kSet,       kAdd, kReplace, kAppend, kDelete};
  Random random(3);
  std::vector<Request> requests;
  requests.reserve(count);
  for (size_t i = 0; i < count; ++i) {
    requests.push_back({.key = random.Below(1 + random.Below(keys)),
                        .size = static_cast<uint32_t>(1 + random.Below(max_size)),
                        .op = kOps[random.Below(kOps.size())],
                        .ttl = random.Below(3) == 0 ? Duration(1ms * random.Below(2 * keys)) : 0ns,
                        .time = 1ms * i});
  }
  return requests;
}

// A cache as a plain list, with the most recently used at the back.
class ListCache {
 public:
  struct Record {
    uint64_t key;
    uint32_t size;
    Duration expiry;
  };
  // The place of the next victim.
  using Chooser = std::function<size_t(const std::vector<Record>& held)>;

  ListCache(uint64_t capacity, Chooser victim) : capacity_(capacity), victim_(std::move(victim)) {}

  bool Misses(const Request& request) {
    std::erase_if(held_, [&](const Record& record) { return record.expiry <= *request.time; });
    const auto old = std::find_if(held_.begin(), held_.end(),
                                  [&](const Record& record) { return record.key == request.key; });
    const Duration expiry = request.ttl > 0ns ? *request.time + request.ttl : Duration::max();
    Record record{request.key, request.size, expiry};
    if (old == held_.end()) {
      if (request.op == Op::kGetOrFill || request.op == Op::kSet || request.op == Op::kAdd)
        Store(record);
      return request.reads();
    }
    if (request.op == Op::kAdd) return false;
    if (request.reads()) record = *old;
    if (request.op == Op::kAppend) record = {request.key, old->size + request.size, old->expiry};
    held_.erase(old);
    if (request.op != Op::kDelete) Store(record);
    return false;
  }

  uint64_t used() const {
    uint64_t total = 0;
    for (const Record& record : held_) total += record.size;
    return total;
  }

 private:
  void Store(const Record& record) {
    if (record.size > capacity_) return;
    while (used() + record.size > capacity_) held_.erase(held_.begin() + victim_(held_));
    held_.push_back(record);
  }

  uint64_t capacity_;
  Chooser victim_;
  std::vector<Record> held_;
};

size_t LeastRecent(const std::vector<ListCache::Record>& /*held*/) { return 0; }

std::unique_ptr<Cache> CacheOfBytes(std::string_view policy, uint64_t bytes) {
  return Must(MakeCache(policy, {bytes, Capacity::Unit::kBytes}));
}

class EveryPolicy : public testing::TestWithParam<const char*> {};
INSTANTIATE_TEST_SUITE_P(Writes, EveryPolicy,
                         testing::Values("staged", "lease", "lru", "fifo", "random", "mru", "kru:3",
                                         "climb", "krp:3", "s3fifo", "sieve", "arc", "belady",
                                         "lease-strict:1e9", "rk:2"));

TEST_P(EveryPolicy, ActsAsAMapWhileAllFits) {
  const auto cache = CacheOfBytes(GetParam(), 1 << 20);
  ListCache map(1 << 20, LeastRecent);
  for (const Request& request : MixedRequests(100, 50, 10'000)) {
    ASSERT_EQ(cache->Serve({&request, 1}), map.Misses(request)) << request.time->count();
    ASSERT_EQ(cache->State().used, map.used()) << request.time->count();
  }
}

TEST_P(EveryPolicy, StaysWithinItsCapacityAndHitsOnlyWhatWasStored) {
  for (const uint64_t capacity : {1, 60, 2000}) {
    const auto cache = CacheOfBytes(GetParam(), capacity);
    ListCache map(1 << 20, LeastRecent);
    for (Request request : MixedRequests(300, 70, 10'000)) {
      // After an eviction these would store what the map does not.
      if (request.op == Op::kAdd || request.op == Op::kGetOrFill) request.op = Op::kSet;
      if (request.op == Op::kReplace) request.op = Op::kDelete;
      ASSERT_GE(cache->Serve({&request, 1}), map.Misses(request));
      if (!std::string_view(GetParam()).starts_with("rk")) ASSERT_LE(cache->State().used, capacity);
    }
    for (uint64_t key = 0; key < 300; ++key) cache->Serve({{{.key = key, .op = Op::kDelete}}});
    EXPECT_EQ(cache->State().records, 0);
    EXPECT_EQ(cache->State().used, 0);
  }
}

TEST_P(EveryPolicy, AWriteThatIsTooLargeRemovesTheOldValue) {
  const std::vector<Request> requests = {{1, 10, Op::kSet}, {1, 101, Op::kSet}, {1, 1, Op::kGet}};
  EXPECT_EQ(CacheOfBytes(GetParam(), 100)->Serve(requests), 1);
}

TEST_P(EveryPolicy, TtlsRunByTheRateWhereThereAreNoTimes) {
  const auto cache = Must(MakeCache(GetParam(), {10}, /*seed=*/1, /*rate=*/10));
  std::vector<Request> requests(15, {.op = Op::kGet});
  requests[0] = {.op = Op::kSet, .ttl = 1s};
  EXPECT_EQ(cache->Serve(requests), 5);
}

TEST(Writes, LruMatchesAPlainList) {
  for (const uint64_t capacity : {1, 60, 1000, 60'000}) {
    const auto cache = CacheOfBytes("lru", capacity);
    ListCache list(capacity, LeastRecent);
    // With this many keys, the TTLs of those that were evicted are pruned.
    for (Request request : MixedRequests(capacity < 60'000 ? 100 : 20'000, 70, 20'000)) {
      ASSERT_EQ(cache->Serve({&request, 1}), list.Misses(request)) << capacity;
    }
    EXPECT_EQ(cache->State().used, list.used());
  }
}

TEST(Writes, KruKeepsItsRanksThroughDeletes) {
  const auto cache = CacheOfBytes("kru:4", 20);
  ListCache list(20, [](const auto& held) { return held.size() - 4; });
  for (Request request : MixedRequests(100, 1, 10'000)) {
    if (request.op == Op::kAppend) continue;
    ASSERT_EQ(cache->Serve({&request, 1}), list.Misses(request));
  }
}

TEST(Writes, BeladyEvictsWhatIsNextWrittenOrElseReadLast) {
  std::vector<Request> requests = MixedRequests(100, 1, 5000);
  std::erase_if(requests, [](const Request& request) {
    return !request.reads() && request.op != Op::kSet && request.op != Op::kDelete;
  });
  for (Request& request : requests) request.ttl = 0ns;
  size_t now = 0;
  const auto furthest = [&](const std::vector<ListCache::Record>& held) {
    std::vector<size_t> needed;
    for (const ListCache::Record& record : held) {
      size_t next = now;
      while (next < requests.size() && requests[next].key != record.key) ++next;
      needed.push_back(next < requests.size() && requests[next].reads() ? next : SIZE_MAX);
    }
    return std::max_element(needed.begin(), needed.end()) - needed.begin();
  };
  const auto cache = CacheOfBytes("belady", 12);
  ListCache list(12, furthest);
  for (; now < requests.size(); ++now) {
    ASSERT_EQ(cache->Serve({&requests[now], 1}), list.Misses(requests[now])) << now;
  }
}

TEST(Writes, KeepARecordInTheDaemonsPoliciesAsReadsDo) {
  for (const char* policy : {"staged", "lease"}) {
    std::vector<Request> requests;
    for (uint64_t key = 1; key < 20'000; ++key) {
      // A replace cannot bring the key back once it has been evicted.
      requests.push_back({.key = 0, .op = key == 1 ? Op::kSet : Op::kReplace});
      requests.push_back({.key = key, .op = Op::kSet});
    }
    requests.push_back({.key = 0, .op = Op::kGet});
    EXPECT_EQ(Must(MakeCache(policy, {1000}))->Serve(requests), 0) << policy;
  }
}

TEST(Writes, DoNotCountInTheMissRatio) {
  Replay replay(1);
  ASSERT_OK(replay.Add("lru", {1}));
  replay.Serve({{{1, 9, Op::kSet}, {1, 9, Op::kAppend}}});
  EXPECT_EQ(replay.runs()[0].MissRatio(), 0);
  replay.Serve({{{1, 9, Op::kGet}, {1, 9, Op::kDelete}, {1, 9, Op::kGet}}});
  EXPECT_EQ(replay.runs()[0].MissRatio(), 0.5);
}

TEST(Writes, ChangeTheSizesInAFootprint) {
  std::vector<Request> requests(100'000);
  for (uint64_t i = 0; i < requests.size(); ++i)
    requests[i] = {i % 100, i < 100 ? 1U : 10U, Op::kSet};
  Footprint footprint;
  footprint.Add(requests);
  EXPECT_NEAR(footprint.OptimalTerm(500).value_or(0), 50, 1);
}

}  // namespace
}  // namespace leasekv::model
