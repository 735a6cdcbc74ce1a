// The p99 of 64 threads that share one Client, alone and while another of its calls waits for a
// recall.
//
//   leasekv-recallbench HOST:PORT TRANSPORT
//
// The wait lasts for the server's --read_lease_term. The result is JSON, in microseconds.

#include <iostream>
#include <thread>

#include "client/core/connection.h"
#include "common/histogram.h"

namespace leasekv {
namespace {

void Require(const Status& status) {
  if (status.ok()) return;
  std::cerr << status.ToString() << "\n";
  _exit(1);
}

// Each thread sets and gets a key of its own, for as long as `meanwhile` takes.
double P99(Client& client, const std::function<void()>& meanwhile) {
  std::vector<Histogram> times(64);
  std::vector<std::jthread> threads;
  const auto work = [&](const std::stop_token& stop, size_t number) {
    const std::string key = StrCat("key ", number);
    std::string value(100, 'v');
    for (bool sets = true; !stop.stop_requested(); sets = !sets) {
      const Instant start = SystemClock().Now();
      Require(sets ? client.Set(key, value) : client.Get(key, &value));
      times[number].Record((SystemClock().Now() - start).count());
    }
  };
  while (threads.size() < times.size()) threads.emplace_back(work, threads.size());
  meanwhile();
  for (std::jthread& thread : threads) thread.request_stop();
  threads.clear();
  for (const Histogram& own : std::span(times).subspan(1)) times[0].Merge(own);
  return static_cast<double>(times[0].Quantile(0.99)) / 1e3;
}

// Takes a read lease as a client that then dies, and writes the key.
Status WriteAHeldKey(Client& client, const HostPort& server) {
  RecordInfo info;
  std::string value;
  LEASEKV_RETURN_IF_ERROR(client.Set("held", "old"));
  LEASEKV_RETURN_IF_ERROR(client.Get("held", &value, &info));
  Deadline deadline(SystemClock(), 5s);
  LEASEKV_ASSIGN_OR_RETURN(client::Link link, client::NewNetworkDialer(server, {})->Dial(deadline));
  const proto::LeaseRequest wanted{{link.geometry.HashKey("held"), info.version}, 1'000'000, 1};
  client::Call lease{.command = {.op = proto::Op::kLease, .value = BytesOf(wanted)}};
  client::CoreCounters counters;
  LEASEKV_RETURN_IF_ERROR(
      client::Connection(std::move(link), SystemClock(), counters).Await(lease, deadline));
  return client.Set("held", "new");
}

}  // namespace
}  // namespace leasekv

int main(int count, char** words) {
  using namespace leasekv;
  Options options;
  std::unique_ptr<Client> client;
  Require(ParseTransport(count == 3 ? words[2] : "", &options.transport));
  Require(Client::Open(options, words[1], &client));
  Duration wait{0};
  const double recall = P99(*client, [&] {
    const Instant start = SystemClock().Now();
    Require(WriteAHeldKey(*client, *ParseHostPort(words[1], proto::kDefaultPort)));
    wait = SystemClock().Now() - start;
  });
  const double alone = P99(*client, [&] { SystemClock().SleepFor(wait); });
  std::cout << R"({"alone":)" << alone << R"(,"recall":)" << recall << R"(,"wait":)" << wait / 1us
            << "}\n";
}
