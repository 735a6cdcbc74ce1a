// Native transactions, and their replies.

#include "proto/transaction.h"
#include "tests/fuzz/health.h"
#include "tests/fuzz/scripted_channel.h"

namespace leasekv::fuzz {
namespace {

constexpr auto kStepKeys = std::to_array<std::string_view>({"a", "b", "c", "d"});

// These two give the bytes as the product would have written them, unless they do not decode.
std::optional<std::string> RewriteSteps(std::string_view bytes) {
  std::deque<proto::Modifiers> modifiers;
  const Result<std::vector<proto::Step>> steps = proto::DecodeSteps(bytes, modifiers);
  if (!steps.ok()) return std::nullopt;
  std::string again;
  for (const proto::Step& step : *steps) proto::AppendStep(step, again);
  return again;
}

std::optional<std::string> RewriteOutcomes(std::string_view bytes, size_t steps) {
  const Result<std::vector<proto::StepOutcome>> outcomes = proto::DecodeOutcomes(bytes, steps);
  if (!outcomes.ok()) return std::nullopt;
  std::string again;
  for (const proto::StepOutcome& outcome : *outcomes) proto::AppendOutcome(outcome, again);
  return again;
}

void DecodeBothWays(const std::vector<char>& exact, size_t steps) {
  const std::string_view bytes(exact.data(), exact.size());
  if (const std::optional<std::string> again = RewriteSteps(bytes))
    Require(RewriteSteps(*again) == again, "steps survive being sent on");
  if (const std::optional<std::string> again = RewriteOutcomes(bytes, steps))
    Require(RewriteOutcomes(*again, steps) == again, "outcomes survive being sent on");
}

std::string DrawStepValue(FuzzedDataProvider& input) {
  const auto choice = input.ConsumeIntegral<uint8_t>();
  if (choice < 128) return std::string(kStepKeys[choice % kStepKeys.size()]);
  if (choice < 192) return StrCat(choice - 140);
  if (choice < 240) return input.ConsumeRandomLengthString(24);
  return std::string(size_t{2000} * (choice - 239), 'v');
}

// Most are valid, or few transactions would run.
void DrawStep(FuzzedDataProvider& input, std::string& transaction) {
  proto::Modifiers modifiers;
  while (input.ConsumeBool())
    modifiers.switches |= uint64_t{1} << input.ConsumeIntegralInRange(0, 25);
  if (input.ConsumeIntegral<uint8_t>() >= 224) {
    modifiers.expected_version = Draw<uint64_t>(input);
    modifiers.chosen_version = Draw<uint64_t>(input);
    modifiers.first_count = Draw<uint64_t>(input);
    modifiers.create_ttl = Duration(Draw<int64_t>(input));
    modifiers.refill_ttl = Duration(Draw<int64_t>(input));
    modifiers.size_limit = Draw<uint64_t>(input);
    modifiers.range_offset = Draw<uint64_t>(input);
    modifiers.range_length = Draw<uint64_t>(input);
  }
  auto op = input.ConsumeIntegralInRange(0, 63);
  while (op < 60 && (proto::TraitsOf(static_cast<proto::Op>(op)) & proto::kStep) == 0)
    op = (op + 1) % 33;
  const std::string value = DrawStepValue(input);
  proto::AppendStep({{.op = static_cast<proto::Op>(op),
                      .flags = Draw<uint32_t>(input),
                      .key = input.PickValueInArray(kStepKeys),
                      .value = value,
                      .ttl = Duration(input.ConsumeBool() ? Draw<int64_t>(input) : 0),
                      .version = Draw<uint64_t>(input),
                      .modifiers = &modifiers},
                     input.ConsumeIntegralInRange<uint16_t>(0, 3)},
                    transaction);
}

std::vector<std::string> RecordsOf(Client& client) {
  std::vector<std::string> records;
  for (const std::string_view key : kStepKeys) {
    std::string value;
    RecordInfo info;
    const Status status = client.Get(key, &value, &info);
    Require(status.ok() || status.IsNotFound(), "a key can be read");
    records.push_back(status.ok() ? StrCat(info.version, " ", info.flags, " ", value) : "");
  }
  return records;
}

void RunTransaction(FuzzedDataProvider& input, Rig& rig, Client& client) {
  std::string transaction;
  for (int left = input.ConsumeIntegralInRange(0, 7); left > 0; --left)
    DrawStep(input, transaction);
  if (input.ConsumeIntegral<uint8_t>() >= 240) transaction += input.ConsumeRandomLengthString();

  const std::vector<std::string> before = RecordsOf(client);
  const auto losses = [&rig] {
    return std::pair(rig.engine().Stats().at("evictions"), rig.clock().Now());
  };
  const auto losses_before = losses();
  std::string reply;
  client::Call call{.command = {.op = proto::Op::kTransaction, .key = "a", .value = transaction},
                    .result = &reply};
  const Status status = Client::Impl::Of(client).Run(call, 1min);
  if (status.ok()) {
    std::deque<proto::Modifiers> modifiers;
    const Result<std::vector<proto::Step>> steps = proto::DecodeSteps(transaction, modifiers);
    Require(steps.ok() && RewriteOutcomes(reply, steps->size()) == reply,
            "each step has one outcome");
    return;
  }
  Require(status.code() != Code::kUnknownOutcome && status.code() != Code::kProtocolError,
          "a transaction is answered");
  const std::vector<std::string> after = RecordsOf(client);
  for (size_t i = 0; i < after.size(); ++i) {
    Require(after[i] == before[i] || (after[i].empty() && losses() != losses_before),
            "a transaction that fails changes nothing");
  }
}

}  // namespace

// The last byte chooses between the decoders alone, and a server.
void Transactions(FuzzedDataProvider& input) {
  if (const auto choice = input.ConsumeIntegral<uint8_t>(); choice < 8)
    return DecodeBothWays(input.ConsumeRemainingBytes<char>(), choice);
  Rig rig(kServerMemory);
  rig.clock().SleepFor(proto::kTrustTerm);
  {
    const std::unique_ptr<Client> client = rig.NewClient();
    while (input.remaining_bytes() > 0) RunTransaction(input, rig, *client);
  }
  RequireHealth(rig);
}

}  // namespace leasekv::fuzz
