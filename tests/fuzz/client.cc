// What a client gets from a server: messages, and the bytes of its memory.

#include "client/client_impl.h"
#include "tests/fuzz/scripted_channel.h"
#include "tests/support/matchers.h"
#include "tests/support/rig.h"

namespace leasekv::fuzz {
namespace {

// Most answer the last request, or few would get past the first check.
std::optional<std::string> DrawReply(FuzzedDataProvider& input, std::string_view last_sent) {
  if (input.remaining_bytes() == 0) return std::nullopt;
  const auto twist = input.ConsumeIntegral<uint8_t>();
  if (twist >= 248) return input.ConsumeRandomLengthString();
  const proto::Request asked = Take<proto::Request>(last_sent).value_or(proto::Request());
  const std::string body = input.ConsumeRandomLengthString();
  const proto::Reply reply{
      .op =
          twist >= 224 ? static_cast<proto::Op>(twist < 240 ? twist - 224 : twist - 112) : asked.op,
      .code = twist % 4 == 1 ? static_cast<Code>(Draw<uint8_t>(input)) : Code::kOk,
      .trust_ms = Draw<uint16_t>(input),
      .id = static_cast<uint16_t>(asked.id - (twist % 8 == 2 ? 1 : 0)),
      .fields_size = twist % 8 == 4 ? Draw<uint16_t>(input) : uint16_t{0},
      .server_time_ns = Draw<int64_t>(input),
      .value_size = twist % 8 == 3 ? Draw<uint32_t>(input) : static_cast<uint32_t>(body.size()),
      .version = Draw<uint64_t>(input)};
  return StrCat(BytesOf(reply), body);
}

class ScriptedDialer final : public client::Dialer {
 public:
  explicit ScriptedDialer(FuzzedDataProvider& input) : input_(input) {}

  Result<client::Link> Dial(Deadline& /*deadline*/) override {
    if (input_.remaining_bytes() == 0) return Status(Code::kPermissionDenied);
    return client::Link{
        std::make_unique<ScriptedChannel>(std::bind_front(DrawReply, std::ref(input_)))};
  }

 private:
  FuzzedDataProvider& input_;
};

void CallSomething(Client& client, FuzzedDataProvider& input, const Options& options) {
  std::string value;
  std::map<std::string, double> stats;
  std::vector<GetResult> results;
  const std::array<std::string_view, 2> keys = {"a", "b"};
  uint64_t count = 0;
  Duration ttl{0};
  std::vector<char> buffer(8);
  const std::array<std::function<Status()>, 10> calls = {
      [&] { return client.GetTtl("a", &ttl); },
      [&] { return client.DeletePrefix("a"); },
      [&] { return client.Get("a", &value); },
      [&] { return client.GetBatch(keys, &results), results[0].status; },
      [&] { return client.Set("a", "value"); },
      [&] { return client.Increment("a", 1, &count); },
      [&] { return client.Stats(&stats); },
      [&] { return client.ListKeys("", [](std::string_view) { return true; }); },
      [&] {
        return client.GetOrLoad("a", [](std::string*) { return Status(); }, &value,
                                {.timeout = options.timeout});
      },
      [&] {
        LEASEKV_RETURN_IF_ERROR(client.RegisterBuffer(buffer));
        (void)client.GetInto("a", buffer);
        return client.UnregisterBuffer(buffer);
      }};
  const std::string text =
      calls.at(input.ConsumeIntegralInRange<size_t>(0, calls.size() - 1))().ToString();
  Require(Escape(text) == text, "a failure's message is printable");
}

}  // namespace

void Replies(FuzzedDataProvider& input) {
  ManualClock clock;
  if (input.ConsumeBool()) {
    ScriptedChannel channel([&](std::string_view) {
      return StrCat(BytesOf(proto::Hello{}), input.ConsumeRandomLengthString())
          .substr(input.ConsumeBool() ? 0 : 4);
    });
    Deadline deadline(clock, 1s);
    (void)proto::Greet(channel, deadline);
  }
  const auto cache =
      Must(client::ValueCache::Create({.bytes = 64 * kKiB, .on_demand = true}, clock));
  client::LeaseKeeper keeper(*cache, std::make_unique<ScriptedDialer>(input), clock);
  const Options options;
  Client client(NewImpl(options, std::make_unique<ScriptedDialer>(input), clock, cache.get()));
  while (input.remaining_bytes() > 0)
    input.ConsumeBool() ? keeper.Step() : CallSomething(client, input, options);
}

// A bucket with an entry rubbed out can make a miss, but nothing can make a wrong value.
void Records(FuzzedDataProvider& input) {
  Rig rig(32 * kKiB);
  rig.clock().SleepFor(proto::kTrustTerm);
  const auto value_of = [](int key) {
    return std::string(key * key * 7, static_cast<char>('a' + key));
  };
  const std::unique_ptr<Client> writer = rig.NewClient();
  for (int key = 0; key < 12; ++key)
    Require(writer->Set(StrCat(key), value_of(key)).ok(), "a set works");

  const std::unique_ptr<Client> reader =
      rig.NewClient({.address_cache_bytes = 4096}, [&](const RemoteRead& read) {
        while (input.ConsumeBool()) {
          const std::span<char> part =
              input.ConsumeBool() || read.tail.empty() ? read.head : read.tail;
          const auto at = input.ConsumeIntegralInRange<size_t>(0, part.size() - 1);
          // Any bytes, or those of some other record or bucket.
          const std::string bytes =
              input.ConsumeBool()
                  ? input.ConsumeRandomLengthString(16)
                  : std::string(rig.region().substr(
                        input.ConsumeIntegralInRange<size_t>(0, rig.region().size() / 8) * 8,
                        Draw<uint8_t>(input)));
          CopyTo(&part[at], std::string_view(bytes).substr(0, part.size() - at));
        }
      });
  while (input.remaining_bytes() > 0) {
    const int key = input.ConsumeIntegralInRange(0, 12);
    const std::string got = ValueOf(*reader, StrCat(key));
    Require(got == kMiss || (key < 12 && got == value_of(key)), "a get gives the value or a miss");
  }
}

}  // namespace leasekv::fuzz
