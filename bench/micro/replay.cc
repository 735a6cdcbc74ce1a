// How fast policies replay, beside an LRU made of std::list and std::unordered_map.
// `bench/measure.sh replay` runs it.

#include <benchmark/benchmark.h>

#include <list>
#include <unordered_map>

#include "model/caches/catalog.h"
#include "model/trace/trace.h"

namespace leasekv::model {
namespace {

constexpr const char* kBaseline = "std-lru";

class StdLru final : public Cache {
 public:
  explicit StdLru(uint64_t capacity) : capacity_(capacity) { places_.reserve(capacity + 1); }

  uint64_t Serve(std::span<const Request> requests) override {
    uint64_t misses = 0;
    for (const Request& request : requests) {
      const auto [place, missed] = places_.try_emplace(request.key);
      if (!missed) {
        order_.splice(order_.end(), order_, place->second);
        continue;
      }
      ++misses;
      place->second = order_.insert(order_.end(), request.key);
      if (order_.size() > capacity_) {
        places_.erase(order_.front());
        order_.pop_front();
      }
    }
    return misses;
  }

  CacheState State() const override { return {order_.size(), order_.size()}; }

 private:
  uint64_t capacity_;
  std::list<uint64_t> order_;
  std::unordered_map<uint64_t, std::list<uint64_t>::iterator> places_;
};

std::vector<Request> ZipfRequests(uint64_t records) {
  const auto trace = std::move(*GenerateZipf({.records = records, .requests = 4'000'000}));
  std::vector<Request> requests;
  for (auto batch = *trace->Next(); !batch.empty(); batch = *trace->Next()) {
    requests.insert(requests.end(), batch.begin(), batch.end());
  }
  return requests;
}

// Zipf 0.99 from a cold start, with room for a tenth of the records.
void Replay(benchmark::State& state, const std::string& policy) {
  const std::vector<Request> requests = ZipfRequests(state.range(0));
  const Capacity capacity{static_cast<uint64_t>(state.range(0) / 10)};
  uint64_t misses = 0;
  for (auto _ : state) {
    const std::unique_ptr<Cache> cache = policy == kBaseline
                                             ? std::make_unique<StdLru>(capacity.amount)
                                             : std::move(*MakeCache(policy, capacity));
    misses = cache->Serve(requests);
  }
  state.SetItemsProcessed(state.iterations() * requests.size());
  state.counters["miss_ratio"] = static_cast<double>(misses) / static_cast<double>(requests.size());
}

}  // namespace
}  // namespace leasekv::model

int main(int argc, char** argv) {
  benchmark::Initialize(&argc, argv);
  for (const char* policy : {leasekv::model::kBaseline, "lru", "staged"}) {
    benchmark::RegisterBenchmark(policy, leasekv::model::Replay, policy)
        ->RangeMultiplier(10)
        ->Range(10'000, 10'000'000)
        ->Unit(benchmark::kMillisecond);
  }
  benchmark::RunSpecifiedBenchmarks();
}
