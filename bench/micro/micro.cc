// Google Benchmark suites for the functions on a GET's and a SET's path.

#include <benchmark/benchmark.h>

#include <unordered_map>

#include "client/core/address_cache.h"
#include "common/zipf.h"
#include "leasekv/client.h"
#include "server/server.h"

namespace leasekv {
namespace {

std::vector<std::string> MakeKeys(size_t count) {
  std::vector<std::string> keys(count);
  for (size_t i = 0; i < count; ++i) keys[i] = StrCat("user", 1'000'000'000 + i);
  return keys;
}

void ClockRead(benchmark::State& state) {
  for (auto _ : state) benchmark::DoNotOptimize(SystemClock().Now());
}
BENCHMARK(ClockRead);

void Checksum(benchmark::State& state) {
  const std::string value(state.range(0), 'v');
  uint64_t seed = 0;
  for (auto _ : state) benchmark::DoNotOptimize(proto::HashValue(value, ++seed));
  state.SetBytesProcessed(state.iterations() * state.range(0));
}
BENCHMARK(Checksum)->Arg(100)->Arg(4 << 10)->Arg(1 << 20);

void ZipfDraw(benchmark::State& state) {
  const Zipf zipf(1'000'000, 0.99);
  Random random(1);
  for (auto _ : state) benchmark::DoNotOptimize(zipf.Draw(random));
}
BENCHMARK(ZipfDraw);

void AddressCacheFind(benchmark::State& state) {
  Result<Mapping> memory = Mapping::Private(16 * kMiB);
  if (!memory.ok()) return state.SkipWithError(memory.status().ToString().c_str());
  client::AddressCache cache(std::move(*memory));
  Random random(1);
  std::vector<uint64_t> hashes(state.range(0));
  for (uint64_t& hash : hashes) {
    hash = random.Next();
    cache.Remember(hash, {hash, 4096, 100});
  }
  for (auto _ : state) benchmark::DoNotOptimize(cache.Find(hashes[random.Below(hashes.size())]));
}
BENCHMARK(AddressCacheFind)->Arg(1'000)->Arg(1'000'000);

void ArenaFreeAndAllocate(benchmark::State& state) {
  std::vector<char> memory(16 * kMiB);
  server::Arena arena(memory);
  Random random(1);
  std::vector<std::pair<server::Block, uint32_t>> held(4096, {server::kNoBlock, 0});
  for (auto _ : state) {
    auto& [block, size] = held[random.Below(held.size())];
    if (block != server::kNoBlock) arena.Free(block, size);
    size = 4 + random.Below(200);
    block = arena.Allocate(size);
  }
}
BENCHMARK(ArenaFreeAndAllocate);

// With few keys every SET is in place; with many, each evicts.
void EngineSet(benchmark::State& state) {
  const server::Layout layout = server::Layout::For(16 * kMiB, 1);
  const Result<Mapping> region = Mapping::Private(layout.region_bytes());
  if (!region.ok()) return state.SkipWithError(region.status().ToString().c_str());
  server::Engine engine(region->data(), layout, {1, 2}, {.trust_term = 0s}, SystemClock());
  const std::vector<std::string> keys = MakeKeys(state.range(0));
  const std::string value(100, 'v');
  size_t next = 0;
  for (auto _ : state) {
    server::Execution set(
        {.op = proto::Op::kSet, .key = keys[next++ % keys.size()], .value = value});
    benchmark::DoNotOptimize(engine.Advance(set, engine.Now()));
  }
}
BENCHMARK(EngineSet)->Arg(1'000)->Arg(1'000'000);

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
void ClientGet(benchmark::State& state, bool local_cache) {
  const auto server = server::Server::Start({.listen = {"127.0.0.1", 0}}, SystemClock());
  std::unique_ptr<Client> client;
  Status status = server.status();
  Options options;
  if (status.ok() && local_cache) status = LocalCache::Create({}, &options.local_cache);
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
BENCHMARK_CAPTURE(ClientGet, OneSided, false)->Arg(1'000)->Iterations(5'000'000);
BENCHMARK_CAPTURE(ClientGet, LocalHit, true)->Arg(1'000)->Arg(50'000)->Iterations(10'000'000);

}  // namespace
}  // namespace leasekv
