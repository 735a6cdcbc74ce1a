// Clients that break the protocol, or stall in it, harm only themselves.

#include "common/random.h"
#include "common/transport/rdma_connect.h"
#include "common/transport/shm_channel.h"
#include "tests/transports/fixture.h"

namespace leasekv {
namespace {

using proto::Op;
using proto::Request;

std::string Message(const Request& request, std::string_view body = "") {
  return StrCat(BytesOf(request), body);
}

void Send(Channel& channel, std::string_view message, Deadline& deadline) {
  while (!channel.HasRoom() && channel.status().ok()) channel.Wait(/*for_room=*/true, deadline);
  ASSERT_OK(channel.status());
  channel.Send(message, {});
  channel.Flush();
}

// The next reply's outcome, or the channel's failure.
template <typename Header = proto::Reply>
Status Outcome(Channel& channel, Deadline& deadline) {
  std::optional<std::string_view> message;
  while (!(message = channel.Receive()) && channel.status().ok() && !deadline.Passed()) {
    channel.Wait(/*for_room=*/false, deadline);
  }
  if (!message) return channel.status().ok() ? Status(Code::kDeadlineExceeded) : channel.status();
  const Code code = Take<Header>(*message).value().code;
  return {code, std::string(*message)};
}

std::string UploadStart(uint32_t value_size) {
  return Message({.op = Op::kSet, .key_size = 3, .value_size = value_size},
                 "key" + std::string(proto::kMaxRequestBody - 3, 'x'));
}

TEST_P(Protocol, AMalformedMessageIsAnsweredWithItsCause) {
  Start();
  const auto bystander = Connect();
  ASSERT_OK(bystander->Set("key", "v"));
  const std::vector<std::pair<std::vector<std::string>, const char*>> cases = {
      {{""}, "shorter than a request header"},
      {{Message({.op = Op::kMore, .value_size = 1}, "x")}, "part of no value"},
      {{Message({.op = Op::kPull})}, "part of no value"},
      {{UploadStart(100'000), Message({.op = Op::kPull}, "short")}, "not a pull of the rest"},
      {{Message({.op = Op::kGet, .key_size = 1, .fields_size = 3}, "oddk")},
       "field has the wrong size"},
      {{Message({.op = Op::kGet, .key_size = 9}, "key")}, "does not match"},
      {{Message({.op = Op::kSet, .key_size = 3, .value_size = 1}, "keyvalue")}, "does not match"},
      {{Message({.op = Op::kSet, .key_size = 60'000}, std::string(proto::kMaxRequestBody, 'x'))},
       "does not match"},
      {{Message({.op = Op::kRenew, .value_size = 3}, "odd")}, "list of leases is cut short"},
      {{UploadStart(100'000), Message({.op = Op::kPing})}, "not the next part"},
      {{UploadStart(proto::kMaxRequestBody), Message({.op = Op::kMore}, "four")},
       "not the next part"},
  };
  for (const auto& [messages, cause] : cases) {
    const auto channel = RawChannel();
    for (const std::string& message : messages) Send(*channel, message, deadline);
    EXPECT_THAT(Outcome(*channel, deadline), Is(Code::kProtocolError, cause));
  }
  EXPECT_EQ(ValueOf(*bystander, "key"), "v");
  EXPECT_EQ(Stat(*bystander, "transfer_bytes"), 0);
  EXPECT_TRUE(Eventually([&] { return Stat(*bystander, "connections") == 1; }));
}

// What a client of a later release may send.
TEST_P(Protocol, AnUnknownOpOrFieldIsRefusedAndTheConnectionGoesOn) {
  Start();
  const auto channel = RawChannel();
  const auto ask = [&](const std::vector<std::string>& messages) {
    for (const std::string& message : messages) Send(*channel, message, deadline);
    return Outcome(*channel, deadline);
  };
  const auto set_with = [](uint16_t tag, uint64_t word, std::string_view value) {
    return Message(
        {.op = Op::kSet, .key_size = 1, .fields_size = 12, .value_size = 1},
        StrCat(BytesOf(proto::FieldHeader{tag, sizeof(word)}), BytesOf(word), "k", value));
  };
  const std::string full(proto::kMaxRequestBody, 'x');
  EXPECT_THAT(ask({Message({.op = Op{99}})}), Is(Code::kUnsupported, "operation 99"));
  EXPECT_THAT(ask({Message({.op = Op{99}, .value_size = proto::kMaxRequestBody + 1}, full),
                   Message({.op = Op::kMore}, "x")}),
              Is(Code::kUnsupported, "upgrade the server"));
  EXPECT_OK(ask({Message({.op = Op{200}, .value_size = 1}, "x"),
                 set_with(proto::FieldHeader::kFirstHint, 1, "1")}));
  EXPECT_THAT(ask({set_with(99, 1, "2")}), Is(Code::kUnsupported, "field 99"));
  EXPECT_THAT(ask({set_with(1, uint64_t{1} << 40, "3")}), Is(Code::kUnsupported, "switch 40"));
  EXPECT_EQ(ValueOf(*Connect(), "k"), "1");
}

TEST_P(Protocol, ACancelledUploadChangesNothingAndTheConnectionGoesOn) {
  Start();
  const auto other = Connect();
  ASSERT_OK(other->Set("key", "old"));
  const auto channel = RawChannel();
  Send(*channel, UploadStart(100'000), deadline);
  Send(*channel, Message({.op = Op::kCancel}), deadline);
  EXPECT_THAT(Outcome(*channel, deadline), Is(Code::kDeadlineExceeded, "cancelled"));
  Send(*channel, Message({.op = Op::kGet, .key_size = 3}, "key"), deadline);
  EXPECT_EQ(Outcome(*channel, deadline).message(), "old");
  EXPECT_EQ(Stat(*other, "transfer_bytes"), 0);
}

TEST_P(Protocol, TheServerChecksLimitsItself) {
  Start();
  const auto channel = RawChannel();
  Send(*channel, Message({.op = Op::kSet, .key_size = 2000}, std::string(2000, 'k')), deadline);
  EXPECT_THAT(Outcome(*channel, deadline), Is(Code::kInvalidArgument, "key has 2000 bytes"));
  Send(*channel, Message({.op = Op::kSet, .key_size = 1, .ttl_ns = INT64_MAX}, "k"), deadline);
  EXPECT_THAT(Outcome(*channel, deadline), Is(Code::kInvalidArgument, "TTL"));
  Send(*channel, Message({.op = Op::kPing}), deadline);
  EXPECT_OK(Outcome(*channel, deadline));
}

TEST_P(Protocol, AHelloMustComeFirstAndHaveOurVersion) {
  Start();
  const std::vector<std::pair<std::string, const char*>> cases = {
      {Message({.op = Op::kFlush}), "not a leasekv hello"},
      {std::string(BytesOf(proto::Hello{.version = 9})), "version 9 met version 2"}};
  for (const auto& [message, cause] : cases) {
    const auto channel = RawTcp();
    Send(*channel, message, deadline);
    EXPECT_THAT(Outcome<proto::Hello>(*channel, deadline), Is(Code::kProtocolError, cause));
  }

  Fd socket = Must(ConnectTcp(endpoint(), deadline));
  ASSERT_EQ(write(socket.get(), "GET / HTTP/1.0\r\n\r\n", 18), 18);
  EXPECT_THAT(Outcome<proto::Hello>(*NewTcpChannel(std::move(socket)), deadline),
              Is(Code::kProtocolError, "both ends are leasekv"));
}

TEST_P(Protocol, ATicketIsGoodOnceAndNotForLong) {
  Start({.tokens = {{"sesame"}}, .memory_bytes = kMiB});
  const auto attach = [&](const proto::Welcome& welcome) {
    const std::string_view ticket = BytesOf(welcome.ticket);
    return GetParam() == Transport::kRdma
               ? ConnectRdma(endpoint().WithPort(welcome.rdma_port), ticket, deadline, {}).ok()
               : ConnectShm(proto::ShmSocketName(welcome.shm_id), ticket, deadline).ok();
  };
  const proto::Welcome used = Welcome("sesame");
  EXPECT_TRUE(attach(used));
  EXPECT_FALSE(attach(used));
  const proto::Welcome old = Welcome("sesame");
  SkipServerTime(server::Tickets::kLifetime);
  EXPECT_FALSE(attach(old));
}

TEST_P(Protocol, ASilentConnectionIsDropped) {
  Start();
  const auto observer = Connect();
  ASSERT_TRUE(Eventually([&] { return Stat(*observer, "connections") == 1; }));
  const auto silent = RawTcp();
  ASSERT_TRUE(Eventually([&] { return Stat(*observer, "connections") == 2; }));
  SkipServerTime(server::Access::kHandshakeTime);
  EXPECT_THAT(Outcome(*silent, deadline), Is(Code::kUnavailable, "closed"));
}

TEST_P(Protocol, AStalledUploadGivesItsMemoryBack) {
  Start();
  const auto other = Connect();
  ASSERT_OK(other->Set("key", "old"));
  const auto stalled = RawChannel();
  Send(*stalled, UploadStart(10 * kMiB), deadline);
  ASSERT_TRUE(Eventually([&] { return Stat(*other, "transfer_bytes") > 10 * kMiB; }));
  EXPECT_EQ(ValueOf(*other, "key"), "old");
  EXPECT_OK(other->Set("key", "new"));
  const auto next_in_line = RawChannel();
  Send(*next_in_line, UploadStart(9 * kMiB), deadline);
  for (int i = 0; i < 10; ++i) EXPECT_OK(other->Set("in parts", std::string(20'000, 'x')));
  EXPECT_GT(Stat(*other, "transfer_bytes"), 10 * kMiB);

  SkipServerTime(server::TransferWatch::kStallTime);
  EXPECT_OK(other->Set("large", std::string(10 * kMiB, 'x')));
  EXPECT_THAT(Outcome(*stalled, deadline), Is(Code::kUnavailable));
  EXPECT_EQ(ValueOf(*other, "key"), "new");
}

TEST_P(Protocol, AValueBeingSentSurvivesItsReplacement) {
  Start({.memory_bytes = 64 * kMiB});
  const auto other = Connect();
  const std::string value = Pattern("key", 1, 12 * kMiB);  // More than any socket buffers.
  ASSERT_OK(other->Set("key", value));
  const auto slow = RawChannel();
  Send(*slow, Message({.op = Op::kGet, .key_size = 3}, "key"), deadline);
  std::string received(Outcome(*slow, deadline).message());
  ASSERT_OK(other->Set("key", "short"));
  ASSERT_OK(other->Set("filler", std::string(kMiB, 'x')));
  while (received.size() < value.size()) {
    const Status part = Outcome(*slow, deadline);
    ASSERT_TRUE(part.ok()) << part.ToString();
    received += part.message();
  }
  EXPECT_TRUE(received == value);
}

TEST_P(Protocol, AClientThatNeverReadsStallsOnlyItself) {
  Start();
  const auto other = Connect();
  ASSERT_OK(other->Set("key", std::string(16'000, 'v')));
  const auto flooder = RawChannel();
  constexpr int kFlood = 200'000;
  for (int sent = 0; sent < kFlood && flooder->HasRoom(); ++sent) {
    flooder->Send(Message({.op = Op::kGet, .key_size = 3}, "key"), {});
  }
  flooder->Flush();
  for (int i = 0; i < 100; ++i) ASSERT_OK(other->Set("other", "v"));
  EXPECT_LT(Stat(*other, "served_gets"), 1000);
}

TEST_P(Protocol, RandomRequestsHarmNoOtherKey) {
  Start();
  const auto bystander = Connect();
  ASSERT_OK(bystander->Set("bystander", "v"));
  Random random(1);
  std::unique_ptr<Channel> channel = RawChannel();
  for (int i = 0; i < 500; ++i) {
    // Mostly well-formed, so that it gets past the first checks.
    Request request{.op = static_cast<Op>(1 + random.Below(7)),
                    .key_size = static_cast<uint16_t>(random.Below(3)),
                    .value_size = static_cast<uint32_t>(random.Below(2) * random.Next()),
                    .ttl_ns = static_cast<int64_t>(random.Below(2) * random.Next()),
                    .version = random.Next()};
    Send(*channel, Message(request, std::string(request.key_size, 'k')), deadline);
    const Status outcome = Outcome(*channel, deadline);
    ASSERT_THAT(outcome.code(),
                testing::AnyOf(testing::Le(Code::kInvalidArgument), Code::kProtocolError));
    if (outcome.code() == Code::kProtocolError) channel = RawChannel();
  }
  EXPECT_EQ(ValueOf(*bystander, "bystander"), "v");
}

}  // namespace
}  // namespace leasekv
