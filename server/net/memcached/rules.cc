#include "server/net/memcached/rules.h"

namespace leasekv::server::memcached {
namespace {

using proto::RecordHeader;
using Kind = Change::Kind;
using Verb = Command::Verb;

std::optional<Duration> TtlOf(ServerTime expiry, ServerTime now) {
  return expiry == proto::kNever ? std::nullopt : std::optional(std::max(expiry - now, 0ns));
}

// The flags that deal in time act in their order. Returns whether R finds the end near.
bool ApplyTimes(const Command& command, ServerTime now, ServerTime& expiry, Findings& findings) {
  bool near_end = false;
  for (const char letter : command.letters) {
    if (letter == 'T') expiry = ExpiryFor(command.ttl, now);
    if (letter == 'N' && findings.created) expiry = ExpiryFor(command.create_ttl, now);
    if (letter == 'R') near_end = command.refill_ttl > 0ns && expiry < now + command.refill_ttl;
    if (letter == 't') findings.ttl = TtlOf(expiry, now);
  }
  return near_end;
}

Change Get(const Command& command, const RecordHeader* current, ServerTime now,
           Findings& findings) {
  if (current == nullptr && !command.Has('N')) return Change::Failure(Code::kNotFound);
  findings.created = current == nullptr;
  Change change = findings.created ? Change{Kind::kPut, {}, ""}
                                   : Change{Kind::kAmend, Attributes::Of(*current)};
  const bool near_end = ApplyTimes(command, now, change.attributes.expiry, findings);
  const bool wants_refill = findings.created || near_end || (findings.marks & kStale) != 0;
  findings.won_refill = command.meta && wants_refill && (findings.marks & kRefillTaken) == 0;
  if (findings.won_refill) change.attributes.marks |= kRefillTaken;
  if (!command.Has('u')) change.attributes.marks |= kFetched;
  return change;
}

Change Store(const Command& command, const RecordHeader* current, ServerTime now) {
  Change put{Kind::kPut, {.flags = command.flags, .expiry = ExpiryFor(command.ttl, now)}};
  if (command.mode == Command::kAdd)
    return current == nullptr ? put : Change::Failure(Code::kAlreadyExists);
  if (current == nullptr && command.extends() && command.Has('N')) {
    put.attributes.expiry = ExpiryFor(command.create_ttl, now);
    return put;
  }
  if (current == nullptr)
    return command.mode == Command::kSet && !command.version ? put
                                                             : Change::Failure(Code::kNotFound);

  const bool differs = command.version && *command.version != CasOf(current->version);
  if (command.extends()) {
    if (differs && *command.version != 0) return Change::Failure(Code::kVersionMismatch);
    return {command.mode == Command::kAppend ? Kind::kAppend : Kind::kPrepend,
            {.flags = current->flags, .expiry = current->expiry()}};
  }
  if (!differs) return put;
  // A key's versions rise, across restarts and members too, so a lower one is older.
  if (!command.Has('I') || *command.version > CasOf(current->version))
    return Change::Failure(Code::kVersionMismatch);
  put.attributes.expiry = current->expiry();
  put.attributes.marks = kStale | (current->marks & kRefillTaken);
  return put;
}

Change Delete(const Command& command, const RecordHeader& current, ServerTime now) {
  if (command.version && *command.version != CasOf(current.version))
    return Change::Failure(Code::kVersionMismatch);
  if (command.Has('x')) {
    return {Kind::kPut,
            {.flags = command.flags,
             .expiry = ExpiryFor(command.ttl, now),
             .marks = command.Has('I') ? kStale : uint8_t{0}},
            ""};
  }
  if (!command.Has('I')) return {Kind::kRemove};
  return {Kind::kAmend,
          {.flags = current.flags,
           .expiry = command.Has('T') ? ExpiryFor(command.ttl, now) : current.expiry(),
           .marks = static_cast<uint8_t>((current.marks & kFetched) | kStale)}};
}

Change Count(const Command& command, const RecordHeader* current, ServerTime now,
             Findings& findings, std::string& count) {
  findings.created = current == nullptr;
  if (findings.created && !command.Has('N')) return Change::Failure(Code::kNotFound);
  if (!findings.created && command.version.value_or(0) != 0 &&
      *command.version != CasOf(current->version)) {
    return Change::Failure(Code::kVersionMismatch);
  }
  Change change =
      findings.created
          ? Change{Kind::kPut, {}, count = std::to_string(command.first_count)}
          : server::Count(*current, command.mode == Command::kUp, command.amount, count);
  ApplyTimes(command, now, change.attributes.expiry, findings);
  return change;
}

Change ChangeFor(const Command& command, const RecordHeader* current, ServerTime now,
                 Findings& findings, std::string& count) {
  if (command.verb == Verb::kStore) return Store(command, current, now);
  if (command.verb == Verb::kCount) return Count(command, current, now, findings, count);
  if (command.verb == Verb::kGet || command.verb == Verb::kGetKeys)
    return Get(command, current, now, findings);
  if (current == nullptr) return Change::Failure(Code::kNotFound);
  return command.verb == Verb::kDelete ? Delete(command, *current, now) : Change{};
}

}  // namespace

Change Decide(const Command& command, const RecordHeader* current, ServerTime now,
              Findings& findings, std::string& count) {
  findings = {};
  if (current != nullptr) {
    findings = {.marks = static_cast<uint8_t>(current->marks),
                .idle = now - current->lease.granted(),
                .ttl = TtlOf(current->expiry(), now)};
  }
  Change change = ChangeFor(command, current, now, findings, count);
  change.chosen_version = command.chosen_version;
  return change;
}

}  // namespace leasekv::server::memcached
