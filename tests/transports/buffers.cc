// Registered buffers.

#include <csignal>

#include "tests/support/process.h"
#include "tests/transports/fixture.h"

namespace leasekv {
namespace {

std::string_view TextOf(std::span<char> bytes) { return {bytes.data(), bytes.size()}; }

TEST_P(Conformance, ValuesOfAnySizeGoThroughARegisteredBuffer) {
  Start({.memory_bytes = 128 * kMiB});
  // The largest is above SoftRoCE's limit for one message.
  constexpr size_t kLargest = 9 * kMiB + 1;
  std::vector<char> memory(2 * kLargest + 1, '#');
  const auto client = Connect();
  ASSERT_OK(client->RegisterBuffer(memory));
  for (const size_t size :
       {0UL, 100UL, 8191UL, 8192UL, 8193UL, 16'383UL, 16'384UL, 16'385UL, 300'001UL, kLargest}) {
    const std::string value = Pattern("key", size, size);
    std::copy(value.begin(), value.end(), memory.begin());
    ASSERT_OK(client->SetFrom("key", std::span(memory).first(size), {.flags = 7}));
    const std::span<char> exact = std::span(memory).subspan(kLargest, size);
    const GetIntoResult got = client->GetInto("key", exact);
    ASSERT_OK(got.status);
    EXPECT_EQ(got.size, size);
    EXPECT_EQ(got.info.flags, 7);
    EXPECT_TRUE(TextOf(exact) == value) << size;
    EXPECT_EQ(memory[kLargest + size], '#');
  }
  EXPECT_EQ(Stat(*client, "served_gets") == 0, one_sided());
}

TEST_P(Conformance, ABatchOfTenThousandKeysFillsItsBuffers) {
  Start();
  constexpr size_t kKeys = 10'000;
  constexpr size_t kRoom = 16;
  std::vector<char> memory(kKeys * kRoom);
  const auto client = Connect();
  ASSERT_OK(client->RegisterBuffer(memory));
  std::vector<std::string> keys(kKeys);
  std::vector<KeyValue> present;
  std::vector<KeyBuffer> items;
  for (size_t i = 0; i < kKeys; ++i) {
    keys[i] = StrCat("key", i);
    if (i % 3 != 0) present.push_back({keys[i], keys[i]});
    items.push_back({keys[i], std::span(memory).subspan(i * kRoom, kRoom)});
  }
  ASSERT_THAT(client->SetBatch(present), testing::Each(Is(Code::kOk)));
  const std::vector<GetIntoResult> results = client->GetBatchInto(items);
  for (size_t i = 0; i < kKeys; ++i) {
    ASSERT_EQ(results[i].status.code(), i % 3 != 0 ? Code::kOk : Code::kNotFound);
    ASSERT_EQ(TextOf(items[i].buffer.first(results[i].size)), i % 3 != 0 ? keys[i] : "");
  }
}

TEST_P(Conformance, AMisusedBufferGetsAClearErrorAndTheConnectionLives) {
  Start();
  std::vector<char> memory(400'000, '#');
  const std::span<char> buffer = std::span(memory).subspan(100, 200'000);
  const auto client = Connect();
  ASSERT_OK(client->Set("key", std::string(150'000, 'v')));
  const auto unregistered = Is(Code::kInvalidArgument, "pass it to RegisterBuffer");
  EXPECT_THAT(client->GetInto("key", buffer).status, unregistered);
  EXPECT_THAT(client->RegisterBuffer({}), Is(Code::kInvalidArgument, "empty"));
  ASSERT_OK(client->RegisterBuffer(buffer));
  for (const std::span<char> overlap : {buffer, buffer.last(1), std::span(memory)}) {
    EXPECT_THAT(client->RegisterBuffer(overlap), Is(Code::kInvalidArgument, "registered already"));
  }
  ASSERT_OK(client->RegisterBuffer(std::span(memory).first(100)));
  EXPECT_THAT(client->SetFrom("key", std::span(memory).first(101)), unregistered);

  const GetIntoResult cut = client->GetInto("key", buffer.first(149'999));
  EXPECT_THAT(cut.status,
              Is(Code::kInvalidArgument, "has 150000 bytes but the buffer only 149999"));
  EXPECT_EQ(cut.size, 150'000);
  EXPECT_EQ(buffer[149'999], '#');
  EXPECT_OK(client->GetInto("key", buffer).status);

  EXPECT_THAT(client->UnregisterBuffer(buffer.last(9)),
              Is(Code::kInvalidArgument, "not registered"));
  ASSERT_OK(client->UnregisterBuffer(buffer));
  EXPECT_THAT(client->GetInto("key", buffer).status, unregistered);
  EXPECT_EQ(ValueOf(*client, "key").size(), 150'000);
  EXPECT_EQ(client->counters().reconnects, 0);
}

TEST_P(Faults, ABufferStaysRegisteredThroughARestart) {
  std::vector<std::string> flags = {"--bind=" + Host(), "--insecure", "--memory=16MiB"};
  std::optional<Daemon> server(flags);
  std::vector<char> memory(100'000, 'v');
  const auto client = ConnectTo(server->address());
  ASSERT_OK(client->RegisterBuffer(memory));
  ASSERT_OK(client->SetFrom("key", memory));
  flags.push_back("--port=" + server->port());
  server->Stop(SIGKILL);
  server.emplace(flags);
  ASSERT_OK(ConnectTo(server->address())->Set("key", std::string(100'000, 'w')));
  ASSERT_OK(client->GetInto("key", memory).status);
  EXPECT_EQ(std::count(memory.begin(), memory.end(), 'w'), 100'000);
}

TEST_P(Conformance, ALargeTransferThatPausesHoldsUpNoSmallRequest) {
  Start();
  const auto small = Connect();
  const std::unique_ptr<Channel> large = RawChannel();
  const proto::Request request{.op = proto::Op::kSet, .key_size = 1, .value_size = kMiB};
  large->Send(BytesOf(request), std::string(proto::kMaxRequestBody, 'x'));
  large->Flush();
  ASSERT_TRUE(Eventually([&] { return Stat(*small, "transfer_bytes") >= kMiB; }));
  ASSERT_OK(small->Set("key", "v"));
  EXPECT_EQ(ValueOf(*small, "key"), "v");
  EXPECT_GE(Stat(*small, "transfer_bytes"), kMiB);
}

}  // namespace
}  // namespace leasekv
