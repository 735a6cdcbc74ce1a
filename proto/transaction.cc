#include "proto/transaction.h"

namespace leasekv::proto {
namespace {

Status BadStep(std::string_view why) {
  return Error(Code::kInvalidArgument, "a step of the transaction ", why);
}

std::string_view TakeBytes(std::string_view& bytes, size_t size) {
  const std::string_view taken = bytes.substr(0, size);
  bytes.remove_prefix(taken.size());
  return taken;
}

}  // namespace

Status TransactionTooLarge() {
  return Error(Code::kNoRoom, "a transaction has at most ", kMaxSteps,
               " steps, and reads and writes at most ", FormatSize(kMaxTransactionBytes),
               "; split it");
}

void AppendStep(const Step& step, std::string& transaction) {
  const Command& command = step.command;
  std::string fields;
  EncodeFields(*command.modifiers, fields);
  const Request head{.op = command.op,
                     .key_size = static_cast<uint16_t>(command.key.size()),
                     .id = step.skips,
                     .fields_size = static_cast<uint16_t>(fields.size()),
                     .value_size = static_cast<uint32_t>(command.value.size()),
                     .flags = command.flags,
                     .ttl_ns = command.ttl.count(),
                     .version = command.version};
  transaction.append(BytesOf(head)).append(fields).append(command.key).append(command.value);
}

void AppendOutcome(const StepOutcome& outcome, std::string& reply) {
  std::string fields;
  EncodeFields(outcome.details, fields);
  const Reply head{.code = outcome.code,
                   .fields_size = static_cast<uint16_t>(fields.size()),
                   .value_size = static_cast<uint32_t>(outcome.value.size()),
                   .flags = outcome.flags,
                   .version = outcome.version};
  reply.append(BytesOf(head)).append(fields).append(outcome.value);
}

Result<std::vector<Step>> DecodeSteps(std::string_view transaction,
                                      std::deque<Modifiers>& modifiers) {
  std::vector<Step> steps;
  while (!transaction.empty()) {
    if (steps.size() == kMaxSteps) return TransactionTooLarge();
    const std::optional<Request> head = Take<Request>(transaction);
    if (!head || size_t{head->fields_size} + head->key_size + head->value_size > transaction.size())
      return BadStep("is cut short");
    Command command{.op = head->op,
                    .flags = head->flags,
                    .ttl = Duration(head->ttl_ns),
                    .version = head->version};
    if (!command.Is(kStep))
      return Unsupported(StrCat("operation ", static_cast<int>(head->op), " in a transaction"));
    if (head->lease_for != 0) return BadStep("has a lease_for");
    if (head->fields_size > 0) {
      const Status decoded =
          DecodeFields(TakeBytes(transaction, head->fields_size), modifiers.emplace_back());
      if (decoded.code() == Code::kProtocolError) return BadStep("has a malformed field");
      LEASEKV_RETURN_IF_ERROR(decoded);
      command.modifiers = &modifiers.back();
    }
    command.key = TakeBytes(transaction, head->key_size);
    command.value = TakeBytes(transaction, head->value_size);
    steps.push_back({command, head->id});
  }
  return steps;
}

Result<std::vector<StepOutcome>> DecodeOutcomes(std::string_view reply, size_t steps) {
  std::vector<StepOutcome> outcomes(steps);
  for (StepOutcome& outcome : outcomes) {
    const std::optional<Reply> head = Take<Reply>(reply);
    if (!head || size_t{head->fields_size} + head->value_size > reply.size())
      return Malformed("the reply to a transaction is cut short");
    outcome = {.code = head->code, .version = head->version, .flags = head->flags};
    LEASEKV_RETURN_IF_ERROR(DecodeFields(TakeBytes(reply, head->fields_size), outcome.details));
    outcome.value = TakeBytes(reply, head->value_size);
  }
  return outcomes;
}

}  // namespace leasekv::proto
