#include "bench/failures.h"

#include "common/text.h"

namespace leasekv::bench {
namespace {

// After one of these errors, every further call would only wait until it timed out.
bool MeansServerLost(Code code) {
  return code == Code::kUnavailable || code == Code::kDeadlineExceeded ||
         code == Code::kUnknownOutcome || code == Code::kProtocolError ||
         code == Code::kPermissionDenied;
}

}  // namespace

void Failures::AddFailedCall(std::string_view call, std::string_view key, const Status& status) {
  if (CountAndShouldPrint())
    Print(StrCat("error: ", call, " ", key, ": ", status.ToString(), "\n"));
  if (MeansServerLost(status.code()) && !server_lost_.exchange(true)) {
    Print(StrCat("stopping early: lost the server (", status.ToString(), ")\n"));
  }
}

void Failures::AddWrongValue(std::string_view key, std::string_view value,
                             uint64_t expected_bytes) {
  if (!CountAndShouldPrint()) return;
  constexpr size_t kShownBytes = 24;
  const std::string why = value.size() == expected_bytes
                              ? StrCat("damaged, torn or another key's; it begins ",
                                       Quote(value.substr(0, kShownBytes)))
                              : StrCat(value.size(), " bytes, not ", expected_bytes,
                                       "; was it loaded with another --value_size?");
  Print(StrCat("error: get ", key, ": wrong value: ", why, "\n"));
}

void Failures::Print(std::string_view text) {
  const std::lock_guard lock(log_mutex_);
  log_ << text << std::flush;
}

bool Failures::CountAndShouldPrint() {
  const uint64_t earlier = count_++;
  if (earlier == kMaxPrinted) Print("further errors are counted but not printed\n");
  return earlier < kMaxPrinted;
}

}  // namespace leasekv::bench
