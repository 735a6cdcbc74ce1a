// One client for many threads, and many calls at once on one thread.

#include <future>
#include <latch>
#include <thread>

#include "tests/transports/fixture.h"

namespace leasekv {
namespace {

// More than a client has cores on a small machine, so that some calls share its event thread.
constexpr int kManyThreads = 24;

// Holds a read lease on "held", and answers no recall. So a write of that key waits until it lets
// go.
class LeaseHolder {
 public:
  LeaseHolder(client::Link link, std::unique_ptr<Client> observer)
      : connection_(std::move(link), SystemClock(), counters_), observer_(std::move(observer)) {
    RecordInfo info;
    std::string value;
    EXPECT_OK(observer_->Set("held", "old"));
    EXPECT_OK(observer_->Get("held", &value, &info));
    const proto::LeaseRequest wanted{
        {connection_.link().geometry.HashKey("held"), info.version}, 100, 1};
    Ask({.op = proto::Op::kLease, .value = BytesOf(wanted)});
    EXPECT_EQ(Stat(*observer_, "read_leases"), 1);
  }

  void AwaitRecall() {
    EXPECT_TRUE(Eventually([&] { return Stat(*observer_, "recalls") > 0; }));
  }
  void LetGo() { Ask({.op = proto::Op::kReleaseAll}); }

 private:
  void Ask(const proto::Command& command) {
    client::Call call{.command = command};
    Deadline deadline(SystemClock(), 60s);
    EXPECT_OK(connection_.Await(call, deadline));
  }

  client::CoreCounters counters_;
  client::Connection connection_;
  const std::unique_ptr<Client> observer_;
};

constexpr server::ReadLeaseOptions kMinuteLeases{.max_term = 1min, .fixed_term = 1min};

TEST_P(SharedClient, ThreadsSeeTheirOwnWritesAndLoseNoIncrement) {
  constexpr int kRounds = 20;
  Start();
  std::shared_ptr<LocalCache> cache;
  ASSERT_OK(LocalCache::Create({.bytes = kMiB}, &cache));
  const auto client = Connect({.local_cache = cache});
  ASSERT_OK(client->Set("count", "0"));
  const auto work = [&](const std::string& key) {
    std::vector<char> rows(2 * 40'000);
    ASSERT_OK(client->RegisterBuffer(rows));
    for (int round = 0; round < kRounds; ++round) {
      const std::string value = Pattern(key, round, round % 4 == 0 ? 40'000 : 100);
      const std::string earlier(round % 4 == 0 ? 10 : 40'000, 'e');
      ASSERT_THAT(client->SetBatch(std::vector<KeyValue>{{key, earlier}, {key, value}}),
                  testing::Each(Is(Code::kOk)));
      ASSERT_TRUE(ValueOf(*client, key) == value);
      const std::vector<GetIntoResult> got =
          client->GetRowsInto(std::vector<std::string_view>{"absent", key}, rows);
      ASSERT_TRUE(got[0].status.IsNotFound() &&
                  std::string_view(&rows[40'000], got[1].size) == value);
      ASSERT_OK(client->Increment("count", 1));
    }
    ASSERT_OK(client->UnregisterBuffer(rows));
  };
  std::vector<std::jthread> threads;
  threads.reserve(kManyThreads);
  for (int i = 0; i < kManyThreads; ++i) threads.emplace_back(work, StrCat("key ", i));
  threads.clear();
  EXPECT_EQ(ValueOf(*client, "count"), StrCat(kManyThreads * kRounds));
  EXPECT_EQ(client->counters().gets, 3 * kManyThreads * kRounds + 1);
}

TEST_P(SharedClient, WritesThatWaitForARecallHoldUpNoOtherCall) {
  Start({.memory_bytes = 16 * kMiB, .engine = {.read_leases = kMinuteLeases}});
  LeaseHolder holder(Must(NewDialer()->Dial(deadline)), Connect());
  const auto client = Connect();
  std::atomic<int> written = 0;
  std::latch started(kManyThreads);
  std::vector<std::jthread> writers;
  writers.reserve(kManyThreads);
  for (int i = 0; i < kManyThreads; ++i) {
    writers.emplace_back([&] {
      started.count_down();
      EXPECT_OK(client->Set("held", "new"));
      ++written;
    });
  }
  started.wait();
  holder.AwaitRecall();
  for (const size_t size : {10, 100'000, 10, 100'000}) {
    EXPECT_OK(client->Set("other", std::string(size, 'x')));
    EXPECT_EQ(ValueOf(*client, "other").size(), size);
  }
  EXPECT_EQ(written, 0);
  holder.LetGo();
  writers.clear();
  EXPECT_EQ(ValueOf(*client, "held"), "new");
}

TEST_P(SharedClient, AnAsyncCallThatWaitsHoldsUpOnlyItsOwnKey) {
  Start({.memory_bytes = 16 * kMiB, .engine = {.read_leases = kMinuteLeases}});
  LeaseHolder holder(Must(NewDialer()->Dial(deadline)), Connect());
  const auto client = ConnectAsync();
  std::promise<AsyncClient::DoneWith<std::string>> loading;
  std::atomic<int> waited = 0;
  const auto expect = [&](const std::string& wanted) {
    return [&waited, wanted](const Status& status, const std::string& value) {
      EXPECT_TRUE(status.ok() && value == wanted) << status.ToString();
      ++waited;
    };
  };
  const std::string large(100'000, 'n');
  ASSERT_OK(client->Set("held", large, nullptr));
  ASSERT_OK(client->Get(
      "held", [check = expect(large)](const GetResult& got) { check(got.status, got.value); }));
  for (int i = 0; i < 2; ++i)
    ASSERT_OK(client->GetOrLoad(
        "slow", [&](auto loaded) { loading.set_value(std::move(loaded)); }, expect("loaded")));
  holder.AwaitRecall();
  const AsyncClient::DoneWith<std::string> loaded = loading.get_future().get();

  std::promise<GetResult> other;
  ASSERT_OK(client->Set("other", large, nullptr));
  ASSERT_OK(client->Get("other", [&](GetResult got) { other.set_value(std::move(got)); }));
  EXPECT_TRUE(other.get_future().get().value == large);
  EXPECT_EQ(waited, 0);
  holder.LetGo();
  loaded({}, "loaded");
  client->Drain();
  EXPECT_EQ(waited, 3);
}

TEST_P(SharedClient, ACallThatIsDroppedLeavesItsBufferAloneAndTheCoreSound) {
  Start();
  const std::string value = Pattern("key", 1, 400 * kKiB);
  const auto owner = Connect();
  ASSERT_OK(owner->Set("key", value));
  std::vector<char> buffer(value.size() + value.size() / 8);
  ASSERT_OK(owner->RegisterBuffer(buffer));
  const auto queue = Must(client::EventQueue::Create(Client::Impl::Of(*owner).context()));
  client::Core& core = queue->core();
  const auto run = [&](client::Call call, int polls) {
    client::Job job(SystemClock(), kTimeout, nullptr);
    core.Start(job, {&call, 1});
    for (; polls > 0 && !job.done(); --polls) queue->Poll(1ms);
    core.Drop(job);
    return call.status;
  };
  for (int polls = 0; polls < 6; ++polls) {
    ASSERT_OK(run(client::KeyCall(proto::Op::kExists, "key"), INT_MAX));
    (void)run(client::FromBuffer("copy", std::span(buffer).first(value.size()), {}), polls);
    (void)run(client::IntoBuffer({"key", buffer}), polls);
    std::ranges::fill(buffer, '-');
    std::string got;
    ASSERT_OK(run(client::KeyCall(proto::Op::kGet, "key", &got), INT_MAX));
    ASSERT_TRUE(got == value);
    ASSERT_EQ(std::ranges::count(buffer, '-'), buffer.size());
  }
}

TEST_P(SharedClient, TheAsyncClientHasTheOtherCallsToo) {
  Start();
  const auto client = ConnectAsync();
  std::vector<std::string> seen;
  const auto note = [&](const Status& status, const auto& result) {
    seen.push_back(status.ok() ? StrCat(result) : status.ToString());
  };
  const auto note_get = [&](const GetResult& got) { note(got.status, got.value); };
  const auto count_ok = [&](const std::vector<Status>& each) {
    note({}, std::ranges::count_if(each, &Status::ok));
  };
  const auto step = [&](const Status& accepted) {
    EXPECT_OK(accepted);
    client->Drain();
  };
  std::vector<char> rows(8, '.');
  step(client->SetBatch({{"a:1", "1"}, {"a:2", "two"}, {"b", "x"}}, count_ok, {.ttl = 1h}));
  step(client->Increment("a:1", 5, note));
  step(client->Decrement("a:1", 2, note));
  step(client->Add("b", "late", [&](const Status& status) { note(status, ""); }));
  step(client->Append("b", "y", nullptr));
  step(client->Prepend("b", "w", nullptr));
  step(client->GetAndTouch("b", 0s, note_get));
  step(client->GetTtl("b", [&](const Status& status, Duration ttl) { note(status, ttl.count()); }));
  step(client->GetBatch({"b"}, [&](const std::vector<GetResult>& got) {
    EXPECT_OK(client->CompareAndSet("b", "z", got[0].info.version, nullptr));
  }));
  step(client->RegisterBuffer(rows, nullptr));
  step(client->GetRowsInto({"a:2", "b"}, rows, [&](const auto& got) {
    note(got[1].status, std::string_view(&rows[4], got[1].size));
  }));
  step(client->LongestPrefix({"a:1", "a:2", "a:3", "b"}, note));
  step(client->ListKeys(
      "b", [&](std::string_view key) { return note({}, key), true; }, nullptr));
  step(client->DeletePrefix("a:", note));
  step(client->ExistsBatch({"a:1", "b"}, count_ok));
  step(client->DeleteBatch({"a:1", "b"}, count_ok));
  step(client->Stats([&](const Status& status, const auto& stats) {
    note(status, static_cast<int>(stats.at("records")));
  }));
  EXPECT_THAT(seen, testing::ElementsAre("3", "6", "4", "already exists", "wxy", "0", "z", "2", "b",
                                         "2", "1", "1", "0"));
}

}  // namespace
}  // namespace leasekv
