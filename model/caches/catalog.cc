#include "model/caches/catalog.h"

#include <algorithm>
#include <cctype>
#include <cmath>
#include <vector>

#include "common/number_text.h"
#include "common/units.h"
#include "model/caches/policies.h"

namespace leasekv::model {
namespace {

std::vector<NamedPolicy> AllPolicies() {
  std::vector<NamedPolicy> all;
  for (const auto family : {DaemonPolicies, ClassicPolicies, OfflinePolicies, TimedPolicies}) {
    std::ranges::copy(family(), std::back_inserter(all));
  }
  return all;
}

// "S3-FIFO" is s3fifo.
std::string Simplified(std::string_view name) {
  std::string simple;
  for (const unsigned char byte : name) {
    if (byte != '-' && byte != '_') simple += static_cast<char>(std::tolower(byte));
  }
  return simple;
}

std::optional<double> ParsePositive(std::string_view text) {
  const std::optional<double> number = ParseNumber<double>(text);
  return number && *number > 0 && *number < 0x1p62 ? number : std::nullopt;
}

Status SetParameter(const NamedPolicy& policy, std::string_view letter, std::string_view text,
                    CacheSpec& spec) {
  const std::optional<double> number = ParsePositive(text);
  if (letter == "T") {
    spec.term = number;
    if (number) return {};
    return Error(Code::kInvalidArgument, "the T of ", policy.pattern,
                 " is a positive number of requests, not ", Quote(text));
  }
  if (!number || *number != std::floor(*number) || *number > static_cast<double>(policy.max_rank)) {
    return Error(Code::kInvalidArgument, "the K of ", policy.pattern,
                 " is a whole number from 1 to ", policy.max_rank, ", not ", Quote(text));
  }
  spec.rank = static_cast<uint64_t>(*number);
  return {};
}

}  // namespace

Result<std::unique_ptr<Cache>> MakeCache(std::string_view policy, Capacity capacity, uint64_t seed,
                                         double rate, Disk disk) {
  if (capacity.amount == 0) return Error(Code::kInvalidArgument, "the capacity must be above 0");
  const std::vector<std::string_view> given = SplitAt(policy, ':');
  std::vector<std::string> names;
  std::string forms;
  for (const NamedPolicy& known : AllPolicies()) {
    const std::vector<std::string_view> pattern = SplitAt(known.pattern, ':');
    names.emplace_back(pattern[0]);
    if (Simplified(pattern[0]) != Simplified(given[0])) continue;
    forms += StrCat(forms.empty() ? "" : " or ", known.pattern);
    if (pattern.size() != given.size()) continue;
    CacheSpec spec{.capacity = capacity, .seed = seed, .rate = rate, .disk = disk};
    for (size_t i = 1; i < pattern.size(); ++i) {
      LEASEKV_RETURN_IF_ERROR(SetParameter(known, pattern[i], given[i], spec));
    }
    return known.make(spec);
  }
  if (!forms.empty()) return Error(Code::kInvalidArgument, "write ", Quote(policy), " as ", forms);
  return Error(Code::kInvalidArgument, "unknown policy ", Quote(policy),
               SuggestName(given[0], names));
}

std::string DescribePolicies() {
  constexpr size_t kPatternWidth = 17;
  std::string text;
  for (const NamedPolicy& policy : AllPolicies()) {
    text += StrCat("  ", policy.pattern, std::string(kPatternWidth - policy.pattern.size(), ' '),
                   policy.summary, "\n");
  }
  return text;
}

Result<Capacity> ParseCapacity(std::string_view text) {
  text = Trim(text);
  const std::optional<double> count = ParsePositive(text);
  if (count && *count == std::floor(*count)) return Capacity{static_cast<uint64_t>(*count)};
  const Result<uint64_t> bytes = ParseSize(text);
  if (!count && bytes.ok() && *bytes > 0) return Capacity{*bytes, Capacity::Unit::kBytes};
  return Error(Code::kInvalidArgument, Quote(text),
               " is not a capacity; write a number of records, like 5000, or a size, like 256MiB");
}

std::string FormatCapacity(Capacity capacity) {
  return capacity.in_bytes() ? FormatSize(capacity.amount) : StrCat(capacity.amount);
}

}  // namespace leasekv::model
