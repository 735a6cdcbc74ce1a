// What a call says when its time runs out between attempts to connect, or during one.

#include "client/client_impl.h"
#include "tests/support/matchers.h"
#include "tests/support/rig.h"

namespace leasekv {
namespace {

// A server that takes a while to turn each client away, until it falls silent.
class RefusingDialer final : public client::Dialer {
 public:
  static constexpr Duration kAnswerTime = 3ms;

  RefusingDialer(Clock& clock, const bool& silent) : clock_(clock), silent_(silent) {}

  Result<client::Link> Dial(Deadline& deadline) override {
    if (silent_ || deadline.Remaining() < kAnswerTime) {
      clock_.SleepFor(deadline.Remaining());
      return proto::NoAnswer(deadline);
    }
    clock_.SleepFor(kAnswerTime);
    return Error(Code::kUnavailable, "the real cause");
  }

 private:
  Clock& clock_;
  const bool& silent_;
};

// The parameter says whether the client is of a cluster.
class Reconnection : public testing::TestWithParam<bool> {
 protected:
  Client NewClient() {
    const auto dial = [this](const std::string& /*address*/, const std::string& /*cluster*/ = "") {
      return std::make_unique<RefusingDialer>(clock_, silent_);
    };
    if (!GetParam()) return Client(NewImpl({}, dial(""), clock_));
    const std::vector<std::string> servers = {"a:1", "b:1"};
    cluster::ShardMap map = cluster::ShardMap::Of(servers);
    map.is_fixed_list = false;
    return Client(std::make_unique<Client::Impl>(
        Options(),
        client::Environment{.directory = std::make_shared<client::Directory>(std::move(map)),
                            .dialer_for = dial,
                            .clock = &clock_,
                            .spawn = [](const std::function<void()>& attempt) { attempt(); }}));
  }

  ManualClock clock_;
  bool silent_ = false;
};

TEST_P(Reconnection, AnAttemptThatIsCutShortDoesNotHideTheCause) {
  for (Duration timeout = 10ms; timeout < 600ms; timeout += 1ms) {
    Client client = NewClient();
    ASSERT_THAT(client.Set("key", "value", {.timeout = timeout}),
                Is(Code::kUnavailable, "the real cause"))
        << FormatDuration(timeout);
    ASSERT_THAT(client.Set("key", "value", {.timeout = 1ms}),
                Is(Code::kUnavailable, "the real cause"));
  }
}

TEST_P(Reconnection, ALastingSilenceReplacesTheCause) {
  for (const Duration timeout : {100ms, 5000ms}) {
    Client client = NewClient();
    silent_ = false;
    Status status = client.Set("key", "value", {.timeout = timeout});
    ASSERT_THAT(status, Is(Code::kUnavailable, "the real cause"));
    silent_ = true;
    for (Deadline silence(clock_, 4s); !silence.Passed();)
      status = client.Set("key", "value", {.timeout = timeout});
    EXPECT_THAT(status, Is(Code::kDeadlineExceeded, "did not answer"));
  }
}

TEST_P(Reconnection, ATinyTimeoutLeavesLaterCallsTheTimeToConnect) {
  Client client = NewClient();
  const std::vector<KeyValue> items = {{"a", ""}, {"b", ""}, {"c", ""}, {"d", ""},
                                       {"e", ""}, {"f", ""}, {"g", ""}, {"h", ""}};
  for (const KeyValue& item : items) {
    // In a cluster the attempt goes on without the call, so a later call may learn its outcome.
    ASSERT_THAT(client.Set(item.key, "", {.timeout = 10ns}).code(),
                testing::AnyOf(Code::kDeadlineExceeded,
                               GetParam() ? Code::kUnavailable : Code::kDeadlineExceeded));
  }
  EXPECT_THAT(client.SetBatch(items, {.timeout = 200ms}),
              testing::Each(Is(Code::kUnavailable, "the real cause")));
}

INSTANTIATE_TEST_SUITE_P(Clustered, Reconnection, testing::Bool());

// A member that has been removed still has its old records, until it drops them and joins again.
TEST(Trust, ThatComesLaterDoesNotCoverARead) {
  Rig rig(8 * kMiB);
  std::string former_region;
  uint64_t messages_before = 0;
  const auto reader = rig.NewClient({}, [&](const RemoteRead& read) {
    if (rig.messages_sent == messages_before)
      CopyTo(read.head.data(),
             std::string_view(former_region).substr(read.offset, read.head.size()));
  });
  ASSERT_OK(reader->Set("key", "old"));
  former_region = rig.region();
  ASSERT_OK(rig.NewClient()->Set("key", "new"));
  rig.Pass(proto::kTrustTerm);
  messages_before = rig.messages_sent;

  std::string value;
  ASSERT_OK(reader->Get("key", &value));
  EXPECT_EQ(value, "new");
}

}  // namespace
}  // namespace leasekv
