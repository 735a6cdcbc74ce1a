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

}  // namespace
}  // namespace leasekv
