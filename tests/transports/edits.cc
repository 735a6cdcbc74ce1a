// Writes that depend on the old value, lease_for, and reports of reads, on every transport.

#include <thread>

#include "tests/transports/fixture.h"

namespace leasekv {
namespace {

TEST_P(Conformance, CountersFollowMemcachedsRules) {
  Start();
  const auto client = Connect();
  uint64_t count = 0;
  EXPECT_TRUE(client->Increment("key", 1).IsNotFound());
  ASSERT_OK(client->Set("key", "18446744073709551615", {.ttl = 1h, .flags = 7}));
  ASSERT_OK(client->Increment("key", 11, &count));
  EXPECT_EQ(count, 10);
  ASSERT_OK(client->Decrement("key", 11, &count));
  EXPECT_EQ(count, 0);
  std::string value;
  RecordInfo info;
  ASSERT_OK(client->Get("key", &value, &info));
  EXPECT_EQ(value, "0");
  EXPECT_EQ(info.flags, 7);
  SkipServerTime(2h);
  EXPECT_TRUE(client->Exists("key").IsNotFound());
  for (const char* text : {"", "-1", "1x", "18446744073709551616"}) {
    ASSERT_OK(client->Set("key", text));
    EXPECT_THAT(client->Increment("key", 1), Is(Code::kInvalidArgument, "not a counter"));
    EXPECT_EQ(ValueOf(*client, "key"), text);
  }
}

TEST_P(Conformance, AppendPrependAndGetAndTouch) {
  Start({.memory_bytes = 2 * kMiB});
  const auto client = Connect();
  EXPECT_TRUE(client->Append("key", "tail").IsNotFound());
  std::string expected = "middle";
  ASSERT_OK(client->Set("key", expected, {.ttl = 1h, .flags = 7}));
  for (const size_t size : {0, 10, 100'000}) {
    ASSERT_OK(client->Append("key", Pattern("tail", 1, size)));
    ASSERT_OK(client->Prepend("key", Pattern("head", 1, size)));
    expected = StrCat(Pattern("head", 1, size), expected, Pattern("tail", 1, size));
    EXPECT_TRUE(ValueOf(*client, "key") == expected);
    std::string value;
    RecordInfo info;
    ASSERT_OK(client->GetAndTouch("key", 3h, &value, &info));
    EXPECT_TRUE(value == expected);
    EXPECT_EQ(info.flags, 7);
  }
  EXPECT_THAT(client->Append("key", std::string(2 * kMiB, 'x')), Is(Code::kNoRoom));
  SkipServerTime(2h);
  EXPECT_OK(client->Exists("key"));
  SkipServerTime(2h);
  EXPECT_TRUE(client->GetAndTouch("key", 1h, &expected).IsNotFound());
  EXPECT_EQ(expected, "");
}

TEST_P(Race, NoIncrementOrAppendIsLost) {
  Start();
  const auto client = Connect();
  ASSERT_OK(client->Set("count", "0"));
  ASSERT_OK(client->Set("log", ""));
  std::vector<std::jthread> threads(3);
  for (std::jthread& thread : threads) {
    thread = std::jthread([own = Connect()] {
      for (int i = 0; i < 100; ++i) {
        ASSERT_OK(own->Increment("count", 2));
        ASSERT_OK(own->Append("log", "."));
        const std::string log = ValueOf(*own, "log");
        ASSERT_EQ(log, std::string(std::max<size_t>(log.size(), i + 1), '.'));
      }
    });
  }
  threads.clear();
  EXPECT_EQ(ValueOf(*client, "count"), "600");
  EXPECT_EQ(ValueOf(*client, "log").size(), 300);
}

TEST_P(Conformance, ClientsAreCountedByTransportAndReportTheirReads) {
  Start();
  const auto client = Connect();
  ASSERT_OK(client->Set("key", "v"));
  for (int i = 0; i < 30; ++i) ValueOf(*client, i % 3 == 0 ? "absent" : "key");
  EXPECT_TRUE(
      Eventually([&] { return Stat(*client, "hits") == 20 && Stat(*client, "misses") == 10; }));
  EXPECT_EQ(Stat(*client, "one_sided_hits") > 0, one_sided());
  EXPECT_EQ(Stat(*client, StrCat("connections_", TransportName(GetParam()))), 1);
}

TEST_P(Conformance, TheAdminTokensRightsReachEveryTransport) {
  Start({.tokens = {{"user"}, {"admin"}}, .memory_bytes = kMiB});
  EXPECT_THAT(Connect({.auth_token = "user"})->Flush(),
              Is(Code::kPermissionDenied, "--admin_token_file"));
  EXPECT_OK(Connect({.auth_token = "admin"})->Flush());
}

TEST_P(Conformance, ATtlCanBeRead) {
  Start();
  const auto client = Connect();
  Duration ttl{1};
  EXPECT_THAT(client->GetTtl("key", &ttl), Is(Code::kNotFound));
  ASSERT_OK(client->Set("key", "v"));
  ASSERT_OK(client->GetTtl("key", &ttl));
  EXPECT_EQ(ttl, 0ns);
  ASSERT_OK(client->Touch("key", 1h));
  SkipServerTime(20min);
  ASSERT_OK(client->GetTtl("key", &ttl));
  EXPECT_TRUE(ttl > 38min && ttl <= 40min) << FormatDuration(ttl);
}

TEST_P(Conformance, ABatchOrAPrefixCanBeDeleted) {
  Start();
  const auto client = Connect();
  std::vector<std::string> keys(1500);
  std::vector<KeyValue> items = {{"user", "kept"}, {"other:1", ""}};
  for (size_t i = 0; i < keys.size(); ++i) items.push_back({keys[i] = StrCat("user:", i), "v"});
  ASSERT_THAT(client->SetBatch(items), testing::Each(Is(Code::kOk)));
  EXPECT_THAT(client->DeleteBatch(std::vector<std::string_view>{"user:0", "absent", "", "other:1"}),
              testing::ElementsAre(Is(Code::kOk), Is(Code::kNotFound), Is(Code::kInvalidArgument),
                                   Is(Code::kOk)));
  uint64_t count = 0;
  EXPECT_THAT(client->DeletePrefix("", &count), Is(Code::kInvalidArgument, "flush"));
  ASSERT_OK(client->DeletePrefix("user:", &count));
  EXPECT_EQ(count, keys.size() - 1);
  EXPECT_EQ(Stat(*client, "records"), 1);
  EXPECT_EQ(ValueOf(*client, "user"), "kept");
}

}  // namespace
}  // namespace leasekv
