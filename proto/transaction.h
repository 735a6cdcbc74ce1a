#pragma once

#include <deque>
#include <vector>

#include "proto/messages.h"

// The value of a kTransaction, and that of its reply. Each step is laid out as a request of its own
// would be, and each step's outcome as a reply.
namespace leasekv::proto {

// A transaction holds its partitions' locks from start to end.
inline constexpr size_t kMaxSteps = UINT16_MAX;
// For each of its request, its reply and the records that it leaves.
inline constexpr size_t kMaxTransactionBytes = 64 * kMiB;

struct Step {
  Command command;
  uint16_t skips = 0;  // How many of the next steps, if it has kSkipIfOk or kSkipIfFailed.
};

struct StepOutcome {
  bool ok() const { return code == Code::kOk; }

  Code code = Code::kOk;
  std::string_view value;  // Or a failure's message.
  uint64_t version = 0;
  uint32_t flags = 0;
  Details details;  // If the step has kDescribe.
};

Status TransactionTooLarge();

void AppendStep(const Step& step, std::string& transaction);
void AppendOutcome(const StepOutcome& outcome, std::string& reply);

// These two refer to the bytes that they are given. The steps also refer to `modifiers`.
Result<std::vector<Step>> DecodeSteps(std::string_view transaction,
                                      std::deque<Modifiers>& modifiers);
Result<std::vector<StepOutcome>> DecodeOutcomes(std::string_view reply, size_t steps);

}  // namespace leasekv::proto
