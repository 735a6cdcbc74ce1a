#include "tests/history/history.h"

#include <map>

#include "common/text.h"
#include "tests/history/report.h"
#include "tests/history/search.h"

namespace leasekv::history {

Verdict Check(const std::vector<Event>& events, const CheckOptions& options) {
  std::map<uint64_t, std::vector<const Event*>> by_key;
  std::vector<const Event*> of_every_key;
  for (const Event& event : events) {
    const bool global = event.kind == Event::Kind::kFlush || event.kind == Event::Kind::kCrash;
    (global ? of_every_key : by_key[event.key]).push_back(&event);
  }
  for (auto& [key, own] : by_key) {
    own.insert(own.end(), of_every_key.begin(), of_every_key.end());
    std::stable_sort(own.begin(), own.end(),
                     [](const Event* a, const Event* b) { return a->start < b->start; });
    if (const Event* culprit = FindUnexplained(StepsFor(own, options))) {
      return {false, StrCat("key ", key, ": no order explains the marked event (times in ns)\n",
                            DescribeAround(*culprit, own))};
    }
  }
  return {};
}

}  // namespace leasekv::history
