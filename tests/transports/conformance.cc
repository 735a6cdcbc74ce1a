// What the client's API promises, whatever the transport.

#include <thread>

#include "tests/transports/fixture.h"

namespace leasekv {
namespace {

using namespace std::string_literals;

TEST_P(Conformance, SetGetDelete) {
  Start();
  const auto writer = Connect();
  const auto reader = Connect();
  EXPECT_EQ(reader->transport(), GetParam());
  const std::string key = "a\0\r\n\xff"s;
  EXPECT_EQ(ValueOf(*reader, key), kMiss);
  for (const std::string& value :
       {"one"s, "two"s, ""s, "\0\n"s, std::string(5000, 'x'), "short"s}) {
    ASSERT_OK(writer->Set(key, value));
    EXPECT_EQ(ValueOf(*reader, key), value);
    EXPECT_EQ(ValueOf(*writer, key), value);
    EXPECT_OK(reader->Exists(key));
  }
  EXPECT_OK(writer->Delete(key));
  EXPECT_TRUE(writer->Delete(key).IsNotFound());
  EXPECT_TRUE(reader->Exists(key).IsNotFound());
  std::string value = "left over";
  EXPECT_TRUE(reader->Get(key, &value).IsNotFound());
  EXPECT_EQ(value, "");
}

TEST_P(Conformance, ConditionalWrites) {
  Start();
  const auto client = Connect();
  for (const size_t size : {10, 100'000}) {
    const std::string key = StrCat(size);
    const auto value = [&](int stamp) { return Pattern(key, stamp, size); };
    EXPECT_TRUE(client->CompareAndSet(key, value(0), 1).IsNotFound());
    ASSERT_OK(client->Add(key, value(1), {.flags = 0xdeadbeef}));
    EXPECT_THAT(client->Add(key, value(2)), Is(Code::kAlreadyExists));
    const RecordInfo first = InfoOf(*client, key);
    EXPECT_EQ(first.flags, 0xdeadbeef);
    ASSERT_OK(client->Touch(key, 1h));
    ASSERT_OK(client->CompareAndSet(key, value(3), first.version));
    EXPECT_THAT(client->CompareAndSet(key, value(4), first.version), Is(Code::kVersionMismatch));
    EXPECT_TRUE(ValueOf(*client, key) == value(3));
    EXPECT_EQ(InfoOf(*client, key).flags, 0);
  }
}

TEST_P(Conformance, CompareAndSetLosesNoIncrement) {
  Start();
  ASSERT_OK(Connect()->Set("counter", "0"));
  std::vector<std::jthread> threads(4);
  for (std::jthread& thread : threads) {
    thread = std::jthread([client = Connect()] {
      for (int done = 0; done < 100;) {
        std::string value;
        RecordInfo info;
        ASSERT_OK(client->Get("counter", &value, &info));
        done += client->CompareAndSet("counter", StrCat(std::stoi(value) + 1), info.version).ok();
      }
    });
  }
  threads.clear();
  EXPECT_EQ(ValueOf(*Connect(), "counter"), "400");
}

TEST_P(Conformance, TtlAndTouch) {
  Start();
  const auto client = Connect();
  ASSERT_OK(client->Set("long", "v", {.ttl = 24h * 365}));
  ASSERT_OK(client->Set("cut", "v", {.ttl = 1h}));
  EXPECT_EQ(ValueOf(*client, "cut"), "v");
  ASSERT_OK(client->Touch("cut", 20ms));
  ASSERT_OK(client->Set("short", "v", {.ttl = 20ms}));
  SystemClock().SleepFor(21ms);
  EXPECT_EQ(ValueOf(*client, "short"), kMiss);
  EXPECT_EQ(ValueOf(*client, "cut"), kMiss);
  EXPECT_EQ(ValueOf(*client, "long"), "v");
  EXPECT_THAT(client->Set("long", "w", {.ttl = -1s}), Is(Code::kInvalidArgument, "TTL"));
  EXPECT_THAT(client->Touch("long", Duration::max()), Is(Code::kInvalidArgument, "10 years"));
  EXPECT_EQ(ValueOf(*client, "long"), "v");
}

TEST_P(Conformance, SizesOnEitherSideOfEveryBuffer) {
  Start();
  const auto writer = Connect();
  const auto reader = Connect();
  for (const std::string& key : {"k"s, std::string(proto::kMaxKeyBytes, 'k')}) {
    const size_t first_part = proto::kMaxRequestBody - key.size();
    const size_t head = sizeof(proto::RecordHeader) + key.size();
    for (const size_t edge :
         {size_t{1}, size_t{219}, proto::kLargestShortRecordBytes - proto::kShortHeaderBytes - 1,
          size_t{1} << 17, first_part, proto::kMaxReplyBody, first_part + proto::kMaxRequestBody,
          2 * proto::kMaxReplyBody, 64 * kKiB, 256 * kKiB - head}) {
      for (const size_t size : {edge - 1, edge, edge + 1}) {
        const std::string value = Pattern(key, size, size);
        ASSERT_OK(writer->Set(key, value));
        ASSERT_TRUE(ValueOf(*reader, key) == value) << size;
      }
    }
  }
}

TEST_P(Conformance, AValueThatTakesMostOfTheMemoryAndOneOverTheLimit) {
  Start({.memory_bytes = 96 * kMiB});
  const auto client = Connect();
  const std::string large = Pattern("large", 1, 64 * kMiB + 1);
  ASSERT_OK(client->Set("bystander", "v"));
  ASSERT_OK(client->Set("large", large));
  EXPECT_TRUE(ValueOf(*Connect(), "large") == large);

  const std::string_view value = Zeros(proto::kMaxValueBytes + 1);
  const auto too_large = Is(Code::kInvalidArgument, "limit of 1GiB; split it");
  EXPECT_THAT(client->Add("new", value), too_large);
  EXPECT_THAT(client->CompareAndSet("bystander", value, InfoOf(*client, "bystander").version),
              too_large);
  EXPECT_THAT(client->Set("large", value), too_large);
  EXPECT_EQ(ValueOf(*client, "large"), kMiss);
  EXPECT_EQ(ValueOf(*client, "bystander"), "v");
  EXPECT_EQ(client->counters().reconnects, 0);
}

TEST_P(Conformance, BadKeysAreRefusedByEveryVerb) {
  Start();
  const auto client = Connect();
  for (const std::string& key : {""s, std::string(1025, 'k'), std::string(70'000, 'k')}) {
    std::string value;
    for (const Status& status :
         {client->Get(key, &value), client->Exists(key), client->Set(key, "v"),
          client->Add(key, "v"), client->CompareAndSet(key, "v", 1), client->Delete(key),
          client->Touch(key, 1s)}) {
      EXPECT_THAT(status, Is(Code::kInvalidArgument, "use a key of 1 to 1024 bytes"));
    }
  }
  EXPECT_OK(client->Set("key", "v"));
}

TEST_P(Conformance, BatchesGiveAResultPerKey) {
  Start();
  const auto client = Connect();
  constexpr size_t kCount = 3000;
  constexpr size_t kBad = 70;
  std::vector<std::string> keys;
  std::vector<std::string> values;
  for (size_t i = 0; i < kCount; ++i) {
    keys.push_back(i == kBad ? "" : StrCat("key", i));
    values.push_back(Pattern(keys.back(), i, i % 100 == 0 ? 50'000 : i % 700));
  }
  std::vector<KeyValue> items = {{keys[0], "overwritten within the batch"}};
  for (size_t i = 0; i < kCount; i += 2) items.push_back({keys[i], values[i]});
  const std::vector<Status> stored = client->SetBatch(items);
  ASSERT_EQ(stored.size(), items.size());
  for (size_t i = 0; i < items.size(); ++i) ASSERT_EQ(stored[i].ok(), !items[i].key.empty());

  const std::vector<std::string_view> views(keys.begin(), keys.end());
  std::vector<GetResult> results;
  Connect()->GetBatch(views, &results);
  const std::vector<Status> present = client->ExistsBatch(views);
  ASSERT_EQ(results.size(), kCount);
  for (size_t i = 0; i < kCount; ++i) {
    const Code code = i == kBad ? Code::kInvalidArgument : i % 2 == 0 ? Code::kOk : Code::kNotFound;
    ASSERT_THAT(results[i].status, Is(code)) << i;
    ASSERT_THAT(present.at(i), Is(code)) << i;
    ASSERT_TRUE(results[i].value == (code == Code::kOk ? values[i] : "")) << i;
  }

  ASSERT_OK(client->Flush());
  client->GetBatch(std::span(views).first(kBad), &results);
  EXPECT_THAT(results, testing::Each(testing::Field(&GetResult::status, Is(Code::kNotFound))));
  client->GetBatch({}, &results);
  EXPECT_TRUE(results.empty() && client->SetBatch({}).empty());
}

TEST_P(Conformance, AColdGetTakesTwoReadsAndAWarmGetOne) {
  Start();
  const auto writer = Connect();
  const auto reader = Connect();
  const auto reads_for = [&](std::string_view key, std::string_view expected) {
    const uint64_t before = reader->counters().reads;
    EXPECT_EQ(ValueOf(*reader, key), expected);
    return reader->counters().reads - before;
  };
  const uint64_t read = one_sided() ? 1 : 0;
  ASSERT_OK(writer->Set("key", "one"));
  EXPECT_EQ(reads_for("key", "one"), 2 * read);
  EXPECT_EQ(reads_for("key", "one"), read);
  ASSERT_OK(writer->Set("key", "two"));
  EXPECT_EQ(reads_for("key", "two"), read);
  ASSERT_OK(writer->Set("key", std::string(100, 'x')));
  EXPECT_EQ(reads_for("key", std::string(100, 'x')), 3 * read);
  EXPECT_EQ(reads_for("absent", kMiss), read);
  EXPECT_EQ(Stat(*writer, "served_gets"), one_sided() ? 0 : 4);
}

TEST_P(Conformance, WorksWithNoAddressCache) {
  Start();
  const auto client = Connect({.address_cache_bytes = 0});
  ASSERT_OK(client->Set("key", "v"));
  EXPECT_EQ(ValueOf(*client, "key"), "v");
  EXPECT_EQ(client->counters().warm_gets, 0);
}

TEST_P(Conformance, ManyWritersOfLargeValuesShareAFullCache) {
  Start({.memory_bytes = 4 * kMiB});
  std::vector<std::jthread> threads;
  threads.reserve(6);
  for (size_t thread = 0; thread < 6; ++thread) {
    threads.emplace_back([thread, client = Connect()] {
      const size_t size = thread == 0 ? 4 * kMiB / 10 : 40'000 * thread;
      for (int i = 0; i < 15; ++i) {
        const std::string key = StrCat(thread, "-", i);
        ASSERT_OK(client->Set(key, Pattern(key, i, size)));
        const std::string value = ValueOf(*client, key);
        ASSERT_TRUE(value == Pattern(key, i, size) || value == kMiss);
      }
    });
  }
  threads.clear();
  EXPECT_GT(Stat(*Connect(), "evictions"), 0);
}

TEST_P(Conformance, NeedsTheRightToken) {
  Start({.tokens = {{"sesame"}}, .memory_bytes = kMiB});
  for (const char* token : {"", "sesam", "sesame "}) {
    std::unique_ptr<Client> client;
    EXPECT_THAT(Client::Open({.transport = GetParam(), .auth_token = token}, endpoint().ToString(),
                             &client),
                Is(Code::kPermissionDenied, "--auth_token_file"));
  }
  EXPECT_OK(Connect({.auth_token = "sesame"})->Set("key", "v"));
}

TEST_P(Conformance, AnAdminTokenAloneLeavesTheRestOpen) {
  Start({.tokens = {.admins = {"admin"}}, .memory_bytes = kMiB});
  EXPECT_OK(Connect()->Set("key", "v"));
  EXPECT_THAT(Connect()->Flush(), Is(Code::kPermissionDenied, "--admin_token_file"));
  EXPECT_OK(Connect({.auth_token = "admin"})->Flush());
}

TEST_P(Conformance, ValuesOfEverySizePassWithAToken) {
  Start({.tokens = {{"sesame"}}, .memory_bytes = 64 * kMiB});
  const auto client = Connect({.auth_token = "sesame"});
  for (size_t size = 1; size <= 4 * kMiB; size = 3 * size + 1) {
    const std::string value = Pattern("key", size, size);
    ASSERT_OK(client->Set("key", value));
    ASSERT_TRUE(ValueOf(*client, "key") == value) << size;
  }
}

TEST_P(Conformance, AClientWithATokenLearnsOfTheLimit) {
  Start({.tokens = {{"sesame"}}, .memory_bytes = kMiB, .max_connections = 1});
  const Options options{.transport = GetParam(), .auth_token = "sesame"};
  const auto first = Connect(options);
  ASSERT_OK(first->Set("key", "v"));
  std::unique_ptr<Client> second;
  EXPECT_THAT(Client::Open(options, endpoint().ToString(), &second),
              Is(Code::kUnavailable, "raise --max_connections"));
}

TEST_P(Conformance, RefusesConnectionsPastTheLimit) {
  Start({.memory_bytes = kMiB, .max_connections = 1});
  auto first = Connect();
  ASSERT_OK(first->Set("key", "v"));
  std::unique_ptr<Client> second;
  const auto open = [&] {
    return Client::Open({.transport = GetParam()}, endpoint().ToString(), &second);
  };
  EXPECT_THAT(open(), Is(Code::kUnavailable, "raise --max_connections"));
  first.reset();
  EXPECT_TRUE(Eventually([&] { return open().ok(); }));
}

}  // namespace
}  // namespace leasekv
