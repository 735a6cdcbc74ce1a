#include <future>

#include "tests/transports/fixture.h"

namespace leasekv {
namespace {

void ExpectOk(const Status& status) { EXPECT_OK(status); }

TEST_P(Race, AsyncCallsOfEachThreadTakeEffectInOrder) {
  Start();
  auto client = ConnectAsync();
  constexpr int kRounds = 100;
  std::atomic<int> answered = 0;
  const auto work = [&](const std::string& key) {
    for (int i = 0; i < kRounds; ++i) {
      ASSERT_OK(client->Set(key, "overwritten", ExpectOk));
      ASSERT_OK(client->Set(key, StrCat(i), ExpectOk));
      if (i % 5 == 0) ASSERT_OK(client->Delete(key, ExpectOk));
      ASSERT_OK(client->Get(key, [&answered, i](const GetResult& got) {
        EXPECT_EQ(got.status.ok() ? got.value : kMiss, i % 5 == 0 ? kMiss : StrCat(i));
        ++answered;
      }));
    }
  };
  {
    const std::jthread other(work, "a");
    work("b");
  }
  client.reset();
  EXPECT_EQ(answered, 2 * kRounds);
}

TEST_P(Conformance, AsyncWritesThatGatherKeepTheirOwnOptions) {
  Start();
  const auto client = ConnectAsync();
  std::promise<void> go_on;
  ASSERT_OK(client->Get("key", [&](const GetResult&) { go_on.get_future().wait(); }));
  ASSERT_OK(client->Set("plain", "v", ExpectOk));
  ASSERT_OK(client->Set("promised", "v", ExpectOk, {.lease_for = 60s}));
  ASSERT_OK(client->Set("flagged", "v", ExpectOk, {.flags = 7, .lease_for = 60s}));
  ASSERT_OK(client->Set("brief", "v", ExpectOk, {.ttl = 1ns, .flags = 7, .lease_for = 60s}));
  go_on.set_value();
  client->Drain();

  const auto reader = Connect();
  std::map<std::string, double> leases;
  ASSERT_OK(reader->Leases("promised", &leases));
  EXPECT_GT(leases.at("residency_promised_s"), 20);
  std::string value;
  RecordInfo info;
  ASSERT_OK(reader->Get("flagged", &value, &info));
  EXPECT_EQ(info.flags, 7);
  EXPECT_EQ(ValueOf(*reader, "brief"), kMiss);
}

TEST_P(Conformance, AsyncCallsAreBoundedInNumberAndInTime) {
  Start();
  const auto client = ConnectAsync();
  std::promise<void> go_on;
  std::promise<void> held_up;
  ASSERT_OK(client->Get("key", [&](const GetResult&) {
    held_up.set_value();
    go_on.get_future().wait();
  }));
  held_up.get_future().wait();
  size_t late = 0;
  const auto set = [&] {
    const auto count = [&](const Status& status) {
      late += status.code() == Code::kDeadlineExceeded;
    };
    return client->Set("key", "v", count, {.timeout = 1ns});
  };
  for (size_t i = 1; i < AsyncClient::kMaxWaiting; ++i) ASSERT_TRUE(set().ok());
  EXPECT_THAT(set(), Is(Code::kUnavailable, "65536 calls are unfinished"));
  go_on.set_value();
  client->Drain();
  EXPECT_EQ(late, AsyncClient::kMaxWaiting - 1);
  EXPECT_EQ(ValueOf(*Connect(), "key"), kMiss);
}

}  // namespace
}  // namespace leasekv
