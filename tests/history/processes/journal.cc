#include "tests/history/processes/journal.h"

#include <glog/logging.h>

#include <span>

namespace leasekv::history {
namespace {

// CLOCK_BOOTTIME is the same in all processes of one host.
Duration Now() { return SystemClock().Now().time_since_epoch(); }

}  // namespace

Journal::Ticket Journal::Begin(const Event& event) {
  const Ticket ticket = size_++;
  CHECK_LT(ticket, kCapacity) << "the journal is full";
  Entry& entry = entries_[ticket];
  entry.begun = event;
  entry.begun.code = Code::kUnknownOutcome;
  entry.begun.start = Now();
  entry.begun.end = Duration::max();
  entry.stage = Stage::kBegun;
  return ticket;
}

void Journal::Finish(Ticket ticket, Code code, uint64_t value_read) {
  Entry& entry = entries_[ticket];
  entry.end = Now();
  entry.code = code;
  entry.value_read = value_read;
  entry.stage = Stage::kFinished;
}

std::vector<Event> Journal::Events() const {
  std::vector<Event> events;
  for (const Entry& entry : std::span(entries_, std::min(size_.load(), kCapacity))) {
    const Stage stage = entry.stage;
    if (stage == Stage::kEmpty) continue;
    Event& event = events.emplace_back(entry.begun);
    if (stage == Stage::kBegun) continue;
    event.code = entry.code;
    event.end = entry.end;
    if (event.kind == Event::Kind::kGet) event.value = entry.value_read;
  }
  return events;
}

}  // namespace leasekv::history
