// A hit in the local cache, beside a bare hash lookup. `bench/measure.sh hit` runs it.

#include <benchmark/benchmark.h>

#include <unordered_map>

#include "common/random.h"
#include "leasekv/client.h"
#include "server/server.h"

namespace leasekv {
namespace {

std::vector<std::string> MakeKeys(size_t count) {
  std::vector<std::string> keys(count);
  for (size_t i = 0; i < count; ++i) keys[i] = StrCat("user", 1'000'000'000 + i);
  return keys;
}

// What a local hit is measured against: a hash lookup, a copy of the value, and one clock read.
void BareLookupAndClockRead(benchmark::State& state) {
  const std::vector<std::string> keys = MakeKeys(state.range(0));
  std::string value(100, 'v');
  std::unordered_map<std::string, std::string> table;
  for (const std::string& key : keys) table[key] = value;
  Random random(1);
  for (auto _ : state) {
    value = table.find(keys[random.Below(keys.size())])->second;
    benchmark::DoNotOptimize(SystemClock().Now());
  }
}
BENCHMARK(BareLookupAndClockRead)->Arg(1'000)->Arg(50'000);

// The whole client call, on shm.
void LocalHit(benchmark::State& state) {
  const auto server = server::Server::Start({.listen = {"127.0.0.1", 0}}, SystemClock());
  std::unique_ptr<Client> client;
  Status status = server.status();
  Options options;
  if (status.ok()) status = LocalCache::Create({}, &options.local_cache);
  if (status.ok()) status = Client::Open(options, (*server)->endpoint().ToString(), &client);
  const std::vector<std::string> keys = MakeKeys(state.range(0));
  std::string value(100, 'v');
  for (size_t i = 0; i < keys.size() && status.ok(); ++i) status = client->Set(keys[i], value);
  Random random(1);
  const auto get = [&] { status = client->Get(keys[random.Below(keys.size())], &value); };
  for (Deadline warm_up(SystemClock(), 500ms); status.ok() && !warm_up.Passed();) get();
  if (!status.ok()) return state.SkipWithError(status.ToString().c_str());
  const uint64_t hits_before = client->counters().local_hits;
  for (auto _ : state)
    benchmark::DoNotOptimize(client->Get(keys[random.Below(keys.size())], &value).ok());
  state.counters["local_hits"] = {static_cast<double>(client->counters().local_hits - hits_before),
                                  benchmark::Counter::kAvgIterations};
}
BENCHMARK(LocalHit)->Arg(1'000)->Arg(50'000)->Iterations(10'000'000);

}  // namespace
}  // namespace leasekv
