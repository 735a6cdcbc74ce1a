// GetOrLoad.

#include <stdexcept>

#include "tests/transports/fixture.h"

namespace leasekv {
namespace {

Client::Loader Gives(
    std::string made, const std::function<void()>& meanwhile = [] {}) {
  return [made = std::move(made), meanwhile](std::string* value) {
    meanwhile();
    *value = made;
    return Status();
  };
}

TEST_P(Conformance, GetOrLoadStoresWhatIsLoadedAndThenLoadsNoMore) {
  Start();
  const auto client = Connect();
  for (const size_t size : {size_t{0}, size_t{100'000}}) {
    const std::string key = StrCat(size);
    const std::string loaded(size, 'x');
    std::string value;
    ASSERT_OK(client->GetOrLoad(key, Gives(loaded), &value, {.ttl = 1h, .flags = 3}));
    ASSERT_OK(client->GetOrLoad(key, Gives("again"), &value));
    EXPECT_EQ(value, loaded);
    RecordInfo info;
    ASSERT_OK(client->Get(key, &value, &info));
    EXPECT_EQ(info.flags, 3);
    SkipServerTime(2h);
    EXPECT_THAT(client->Exists(key), Is(Code::kNotFound));
  }
  std::string value;
  EXPECT_THAT(client->GetOrLoad("k", Gives("v"), &value, {.load_limit = 1h}),
              Is(Code::kInvalidArgument, "load_limit"));
}

TEST_P(Conformance, GetOrLoadDropsAFillThatLostARace) {
  Start();
  const auto client = Connect();
  const auto other = Connect();
  const std::vector<std::pair<std::function<Status()>, std::string_view>> races = {
      {[&] { return other->Set("key", "written"); }, "written"},
      {[&] { return other->Delete("key"); }, kMiss},
      {[&] { return other->Append("key", "more"); }, kMiss},
      {[&] { return other->Flush(); }, kMiss},
      {[&] { return other->Touch("key", 1h); }, "loaded"}};
  for (const auto& race : races) {
    std::string value;
    ASSERT_OK(client->Flush());
    ASSERT_OK(client->GetOrLoad("key", Gives("loaded", [&] { (void)race.first(); }), &value));
    EXPECT_EQ(value, "loaded");
    EXPECT_EQ(ValueOf(*other, "key"), race.second);
  }
}

TEST_P(Conformance, GetOrLoadReplacesALoaderThatFailsOrIsLate) {
  Start();
  const auto client = Connect();
  std::string value;
  const auto fails = [](std::string*) { return Status(Code::kUnavailable, "no database"); };
  EXPECT_THAT(client->GetOrLoad("key", fails, &value, {.load_limit = 10min}),
              Is(Code::kUnavailable, "no database"));
  EXPECT_THROW((void)client->GetOrLoad("key", Gives("", [] { throw std::runtime_error(""); }),
                                       &value, {.load_limit = 10min}),
               std::runtime_error);

  const auto is_overtaken = [&] {
    std::string seen;
    const auto impatient = Connect({.cancelled = [asked = 0]() mutable { return ++asked > 20; }});
    EXPECT_THAT(impatient->GetOrLoad("key", Gives("too soon"), &seen), Is(Code::kDeadlineExceeded));
    SkipServerTime(10min);
    EXPECT_OK(client->GetOrLoad("key", Gives("second"), &seen));
  };
  EXPECT_OK(client->GetOrLoad("key", Gives("late", is_overtaken), &value, {.load_limit = 10min}));
  EXPECT_EQ(ValueOf(*client, "key"), "second");
}

// Breaks in place of delivering the reply to a claim, if that has not happened yet.
class ClaimLosingChannel final : public Channel {
 public:
  ClaimLosingChannel(std::unique_ptr<Channel> real, bool& lost)
      : real_(std::move(real)), lost_(lost) {}

  std::optional<std::string_view> Receive() override {
    const std::optional<std::string_view> message = real_->Receive();
    const bool is_claim = message && message->front() == static_cast<char>(proto::Op::kClaimFill);
    if (!is_claim || std::exchange(lost_, true)) return message;
    FailClosed();
    return std::nullopt;
  }

  bool HasRoom() override { return real_->HasRoom(); }
  void Send(std::string_view head, std::string_view body) override { real_->Send(head, body); }
  void Flush() override { real_->Flush(); }
  bool HasInput() override { return real_->HasInput(); }
  void Wait(bool for_room, Deadline& deadline) override { real_->Wait(for_room, deadline); }
  std::array<pollfd, 2> descriptors() const override { return real_->descriptors(); }
  void Wake(bool hung_up) override { real_->Wake(hung_up); }

 private:
  std::unique_ptr<Channel> real_;
  bool& lost_;
};

TEST_P(Conformance, GetOrLoadDoesNotWaitForItsOwnClaimAfterAReconnection) {
  struct Losing final : client::Dialer {
    Result<client::Link> Dial(Deadline& deadline) override {
      LEASEKV_ASSIGN_OR_RETURN(client::Link link, real->Dial(deadline));
      link.channel = std::make_unique<ClaimLosingChannel>(std::move(link.channel), lost);
      return link;
    }
    std::unique_ptr<client::Dialer> real;
    bool lost = false;
  };
  Start();
  auto dialer = std::make_unique<Losing>();
  dialer->real = NewDialer();
  Client client(NewImpl(Options{.timeout = kTimeout}, std::move(dialer), SystemClock()));
  std::string value;
  const auto load = [&](std::string* loaded) {
    EXPECT_EQ(client.counters().reconnects, 1);
    std::string other;
    EXPECT_THAT(client.GetOrLoad("key", [](std::string*) { return Status(); }, &other,
                                 {.load_limit = 1ms, .timeout = 500ms}),
                Is(Code::kDeadlineExceeded));
    *loaded = "loaded";
    return Status();
  };
  ASSERT_OK(client.GetOrLoad("key", load, &value, {.load_limit = 10min}));
  EXPECT_EQ(ValueOf(client, "key"), "loaded");
}

}  // namespace
}  // namespace leasekv
