// Reads and writes a cluster's keys in equal parts, as YCSB-A does, while a test does things to it.
//
//   cluster_witness ADDRESS TRANSPORT
//
// Each line of input is answered, once every key takes writes, with a line of JSON: how each
// server's keys have fared since the last. At the end of input it checks the history, and exits
// with 0 if that is linearizable. A key may be lost only when a member that held it drops out of
// the map.

#include <iostream>
#include <nlohmann/json.hpp>
#include <thread>

#include "client/cluster/directory.h"
#include "common/random.h"
#include "leasekv/client.h"
#include "tests/history/history.h"

namespace leasekv {
namespace {

using history::Event;

constexpr uint64_t kKeys = 16;

Duration Now() { return SystemClock().Now().time_since_epoch(); }
std::string KeyName(uint64_t key) { return StrCat("witness", key); }

class Witness {
 public:
  explicit Witness(std::shared_ptr<client::Directory> directory)
      : directory_(std::move(directory)) {
    Report();
  }

  // A key has threads of its own, so one that waits holds up no other.
  void Call(Client& client, uint64_t key, uint32_t actor, const std::stop_token& stop) {
    Random random(actor);
    for (std::string value; !stop.stop_requested();
         SystemClock().SleepFor(1ms * static_cast<int64_t>(random.Below(40)))) {
      Event event{.kind = Event::Kind::kGet, .actor = actor, .key = key, .start = Now()};
      Status status;
      if (random.Below(2) == 0) {
        event.kind = Event::Kind::kSet;
        event.value = ++last_value_;
        status = client.Set(KeyName(key), StrCat(event.value));
      } else {
        status = client.Get(KeyName(key), &value);
        if (status.ok()) event.value = std::stoull(value);
      }
      event.code = status.code();
      event.end = Now();
      Record(event, status);
    }
  }

  void NoteLosses(const std::stop_token& stop) {
    for (auto map = directory_->map(); !stop.stop_requested(); SystemClock().SleepFor(5ms)) {
      const auto next = directory_->map();
      for (uint64_t key = 0; key < kKeys && next != map; ++key) {
        const auto died = [&](uint16_t number) {
          return number != cluster::ShardMap::kNobody &&
                 next->NumberOf(map->members[number].id) == cluster::ShardMap::kNobody;
        };
        const auto& [owner, target, move] = map->places[cluster::ShardOf(KeyName(key))];
        if (!died(owner) && !died(target)) continue;
        // The map that clients act on may be a little ahead of this one.
        Record({.kind = Event::Kind::kDelete,
                .key = key,
                .code = Code::kUnknownOutcome,
                .start = Now() - 2s,
                .end = Now()},
               {});
      }
      map = next;
    }
  }

  nlohmann::json Report() {
    const std::lock_guard lock(mutex_);
    nlohmann::json report = nlohmann::json::object();
    for (uint64_t key = 0; key < kKeys; ++key) {
      Fate& fate = fates_[key];
      nlohmann::json& sum = report.emplace(fate.owner, nlohmann::json::object()).first.value();
      const double gap = Seconds(std::max(fate.longest_gap, Now() - fate.last_write));
      sum["longest_gap_s"] = std::max(sum.value("longest_gap_s", 0.0), gap);
      sum["failures"] = sum.value("failures", 0) + fate.failures;
      if (fate.failures > 0) sum["failure"] = fate.last_failure.ToString();
      fate = {directory_->map()->OwnerOf(KeyName(key))->address, Now()};
    }
    return report;
  }

  // Whether every key has been written in the last second.
  bool IsWell() {
    const std::lock_guard lock(mutex_);
    return std::all_of(fates_.begin(), fates_.end(), [](const Fate& fate) {
      return fate.writes > 0 && Now() - fate.last_write < 1s;
    });
  }

  const std::vector<Event>& events() const { return events_; }

 private:
  struct Fate {
    std::string owner;
    Duration last_write{0};
    Duration longest_gap{0};
    int writes = 0;
    int failures = 0;
    Status last_failure;
  };

  void Record(const Event& event, const Status& status) {
    const std::lock_guard lock(mutex_);
    events_.push_back(event);
    Fate& fate = fates_[event.key];
    if (!status.ok() && !status.IsNotFound()) {
      ++fate.failures;
      fate.last_failure = status;
    } else if (event.kind == Event::Kind::kSet) {
      ++fate.writes;
      fate.longest_gap =
          std::max(fate.longest_gap, event.end - std::exchange(fate.last_write, event.end));
    }
  }

  const std::shared_ptr<client::Directory> directory_;
  std::atomic<uint64_t> last_value_ = 0;
  std::mutex mutex_;
  std::vector<Event> events_;
  std::array<Fate, kKeys> fates_;
};

Status Run(const std::string& address, std::string_view transport) {
  Options options{.timeout = 60s, .address_cache_bytes = 4096};
  LEASEKV_RETURN_IF_ERROR(ParseTransport(transport, &options.transport));
  Options caching = options;
  LEASEKV_RETURN_IF_ERROR(
      LocalCache::Create({.bytes = 1 << 20, .on_demand = true}, &caching.local_cache));
  Deadline deadline(SystemClock(), options.timeout);
  LEASEKV_ASSIGN_OR_RETURN(auto directory, client::OpenDirectory(address, deadline));
  std::array<std::unique_ptr<Client>, 2 * kKeys> clients;
  for (size_t i = 0; i < clients.size(); ++i)
    LEASEKV_RETURN_IF_ERROR(Client::Open(i < kKeys ? options : caching, address, &clients[i]));

  Witness witness(std::move(directory));
  {
    const std::jthread watcher(std::bind_front(&Witness::NoteLosses, &witness));
    std::vector<std::jthread> callers;
    callers.reserve(clients.size());
    for (uint32_t i = 0; i < clients.size(); ++i) {
      callers.emplace_back(
          [&, i](const std::stop_token& stop) { witness.Call(*clients[i], i % kKeys, i, stop); });
    }
    for (std::string line; std::getline(std::cin, line);) {
      for (Deadline wait(SystemClock(), 60s); !witness.IsWell(); SystemClock().SleepFor(20ms)) {
        if (wait.Passed())
          return Error(Code::kDeadlineExceeded,
                       "some key takes no writes: ", witness.Report().dump());
      }
      std::cout << witness.Report() << '\n' << std::flush;
    }
  }
  const history::Verdict verdict = history::Check(witness.events());
  if (!verdict.linearizable)
    return Error(Code::kProtocolError, "not linearizable\n", verdict.report);
  uint64_t reads = 0;
  uint64_t local_hits = 0;
  for (const auto& client : clients) {
    reads += client->counters().reads;
    local_hits += client->counters().local_hits;
  }
  std::cout << nlohmann::json{{"events", witness.events().size()},
                              {"reads", reads},
                              {"local_hits", local_hits}}
            << '\n';
  return {};
}

}  // namespace
}  // namespace leasekv

int main(int argc, char** argv) {
  if (argc != 3) return 2;
  const leasekv::Status status = leasekv::Run(argv[1], argv[2]);
  if (!status.ok()) std::cerr << status.ToString() << '\n';
  return status.ok() ? 0 : 1;
}
