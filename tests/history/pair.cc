#include "tests/history/pair.h"

namespace leasekv::history {
namespace {

// An unknown delete also stands for the loss of a key.
bool MayPartThem(const Event& event) {
  using enum Event::Kind;
  return event.kind == kEvict || event.kind == kFlush ||
         (event.kind == kDelete && event.code == Code::kUnknownOutcome);
}

}  // namespace

Verdict CheckPair(const std::vector<Event>& events, uint64_t first) {
  using enum Event::Kind;
  std::vector<Event> as_one;
  Duration whole_until = Duration::max();
  for (Event event : events) {
    const bool is_second = event.key == first + 1;
    if (event.key != first && !is_second && event.kind != kFlush && event.kind != kCrash) continue;
    if (MayPartThem(event)) {
      whole_until = std::min(whole_until, event.start);
      continue;
    }
    if (is_second && event.kind != kGet) continue;  // The first key has the same write.
    if (is_second && event.value != 0) --event.value;
    // It leaves neither key, whichever it has found.
    if (event.kind == kDelete && (event.code == Code::kOk || event.code == Code::kNotFound)) {
      event.kind = kFlush;
      event.code = Code::kOk;
    }
    event.key = first;
    as_one.push_back(event);
  }
  std::erase_if(as_one, [whole_until](const Event& event) {
    return event.code == Code::kNotFound && event.end >= whole_until;
  });
  return Check(as_one);
}

}  // namespace leasekv::history
