#include "tests/history/report.h"

#include <array>
#include <sstream>

namespace leasekv::history {
namespace {

constexpr ptrdiff_t kEventsBefore = 20;

constexpr std::array kKindNames = {"get",    "exists",    "set",    "add",   "compare-and-set",
                                   "delete", "touch",     "flush",  "evict", "crash",
                                   "append", "increment", "replace"};

void Describe(const Event& event, std::ostream& out) {
  out << "[" << event.start.count() << ", " << event.end.count() << "] actor " << event.actor << " "
      << kKindNames.at(static_cast<size_t>(event.kind));
  if (event.value != 0) out << " " << event.value;
  if (event.expected != 0) out << " expecting " << event.expected;
  if (event.ttl != 0ns) out << " ttl " << event.ttl.count();
  out << ": " << Status(event.code).ToString() << "\n";
}

bool IsRead(const Event& event) {
  return event.kind == Event::Kind::kGet || event.kind == Event::Kind::kExists;
}

}  // namespace

std::string DescribeAround(const Event& culprit, std::span<const Event* const> events) {
  // Reads far outnumber changes, so each kind has its own allowance.
  std::array<ptrdiff_t, 2> left = {kEventsBefore, kEventsBefore};
  std::vector<const Event*> shown;
  for (size_t i = events.size(); i-- > 0;) {
    const Event& event = *events[i];
    if (event.start > culprit.end) continue;
    const bool made_or_evicted_it =
        !IsRead(event) && event.value != 0 && event.value == culprit.value;
    const bool overlapping_change = !IsRead(event) && event.end >= culprit.start;
    if (&event == &culprit || made_or_evicted_it || overlapping_change ||
        left[IsRead(event)]-- > 0) {
      shown.push_back(&event);
    }
  }
  std::ostringstream out;
  std::reverse(shown.begin(), shown.end());
  for (const Event* event : shown) Describe(*event, out << (event == &culprit ? "> " : "  "));
  return out.str();
}

}  // namespace leasekv::history
