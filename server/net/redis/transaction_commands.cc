// MULTI and its kin, and how a script of several steps is run.

#include "server/net/redis/commands.h"

namespace leasekv::server::redis {
namespace {

using proto::Op;
using proto::StepOutcome;

constexpr size_t kKeysPerPart = 256;

// Calls `visit(step, its number)` for the steps of the commands that only read.
template <typename Visit>
void ForEachRead(Script& script, Visit visit) {
  size_t first = 0;
  for (const Answer& answer : script.answers()) {
    for (size_t i = first; answer.only_reads && i < first + answer.steps; ++i)
      visit(script.steps()[i], i);
    first += answer.steps;
  }
}

// The outcomes last until the session next asks the engine.
Task RunSteps(std::span<const Script::Step> steps, Session& session,
              std::vector<StepOutcome>& outcomes) {
  const Result<std::string> transaction = Script::EncodeTransaction(steps);
  if (!transaction.ok()) co_return transaction.status();
  proto::Modifiers modifiers{.size_limit = session.heap.LongestReplyNow()};
  const proto::Command command{.op = Op::kTransaction,
                               .key = steps.front().own.key,
                               .value = *transaction,
                               .modifiers = &modifiers};
  session.gathered_bytes += transaction->size() + steps.size_bytes();
  const Outcome* outcome = &co_await session.Ask(command);
  if (outcome->status.code() == proto::kOverSizeLimit) {
    co_await session.AwaitMemory();
    modifiers.size_limit = 0;
    outcome = &co_await session.Ask(command);
  }
  session.gathered_bytes -= transaction->size() + steps.size_bytes();
  if (!outcome->status.ok()) co_return outcome->status;
  Result<std::vector<StepOutcome>> decoded = proto::DecodeOutcomes(outcome->value(), steps.size());
  if (!decoded.ok()) co_return decoded.status();
  outcomes = std::move(*decoded);
  for (size_t i = 0; i < outcomes.size(); ++i) {
    if (outcomes[i].ok()) session.NoteSuccess(steps[i].own);
  }
  co_return Status();
}

// Writes the answers, unless the transaction fails as a whole. EXEC has an array of so many.
Task RunScript(Session& session, std::optional<size_t> array_size) {
  Script& script = session.script;
  std::vector<StepOutcome> outcomes;
  if (!script.steps().empty())
    LEASEKV_CO_RETURN_IF_ERROR(co_await RunSteps(script.steps(), session, outcomes));
  NoteTtls(outcomes, session);
  if (array_size) session.out.Array(*array_size);
  std::span<const StepOutcome> rest = outcomes;
  for (const Answer& answer : script.answers()) {
    answer.Write(rest.first(answer.steps), session.out);
    rest = rest.subspan(answer.steps);
  }
  co_return Status();
}

bool IsTooWide(const Status& status) {
  return status.code() == proto::kCrossShard || status.code() == Code::kNoRoom;
}

// The deletes of a part share a sync.
Task CountInParts(size_t part_size, Session& session) {
  int64_t successes = 0;
  std::vector<StepOutcome> outcomes;
  for (std::span<const Script::Step> rest = session.script.steps(); !rest.empty();) {
    const std::span<const Script::Step> part = rest.first(std::min(part_size, rest.size()));
    Status status;
    if (part.size() > 1) {
      status = co_await RunSteps(part, session, outcomes);
    } else {
      const proto::Command command = part.front().command();
      const Outcome& outcome = co_await session.Ask(command);
      outcomes.assign(1, AsStep(outcome));
      if (!outcome.status.IsNotFound()) status = outcome.status;
    }
    if (IsTooWide(status) && part.size() > 1) {
      part_size = 1;
      continue;
    }
    LEASEKV_CO_RETURN_IF_ERROR(status);
    successes += std::ranges::count_if(outcomes, &StepOutcome::ok);
    rest = rest.subspan(part.size());
  }
  session.out.Integer(successes);
  co_return Status();
}

// The commands that need no key take effect here, on the session's settings.
Status PlanQueue(const Queue& queue, Session& session) {
  Script& script = session.script;
  size_t text_bytes = 0;
  for (const auto& [info, words] : queue.entries) {
    const std::vector<std::string_view> own(words.begin(), words.end());
    script.database = session.settings.database;
    if (Planned* const* plan = std::get_if<Planned*>(&info->run)) {
      script.End((*plan)(own, script), info->Is(CommandInfo::kReads));
      continue;
    }
    Writer text(session.settings.protocol);
    const Status status = std::get<Immediate*>(info->run)(own, session, text);
    if (!status.ok()) text.Error(status);
    script.End(Answer{.text = std::string(text.kept())});
    text_bytes += text.heap_bytes();
    if (text_bytes > proto::kMaxTransactionBytes) return proto::TransactionTooLarge();
  }
  return {};
}

}  // namespace

StepOutcome AsStep(const Outcome& outcome) {
  return {.code = outcome.status.code(),
          .value = outcome.status.ok() ? outcome.value() : outcome.status.message(),
          .details = outcome.details};
}

void TrackReads(Session& session) {
  if (!session.tracks_reads()) return;
  ForEachRead(session.script, [&](Script::Step& step, size_t /*number*/) {
    step.modifiers.switches |= proto::kDescribe;
    session.watches.Track(step.own.key);
  });
}

void NoteTtls(std::span<const StepOutcome> outcomes, Session& session) {
  if (!session.tracks_reads()) return;
  ForEachRead(session.script, [&](const Script::Step& step, size_t number) {
    session.watches.NoteTtl(step.own.key, outcomes[number].details.ttl);
  });
}

Task RunCommand(const CommandInfo& info, Session& session) {
  const Status status = co_await RunScript(session, std::nullopt);
  if (!IsTooWide(status) || !info.Is(CommandInfo::kKeyByKey)) co_return status;
  if (session.tracks_reads() && info.Is(CommandInfo::kReads)) {
    for (const Script::Step& step : session.script.steps())
      session.watches.Invalidate(step.own.key);
  }
  if (session.script.answers().front().form != Answer::Form::kValues)
    co_return co_await CountInParts(status.code() == proto::kCrossShard ? 1 : kKeysPerPart,
                                    session);
  session.out.Array(session.script.steps().size());
  session.gets_left = session.script.steps().size();
  co_return Status();
}

Status Multi(Arguments /*arguments*/, Session& session, Writer& out) {
  session.queue.emplace();
  out.Ok();
  return {};
}

Status Discard(Arguments /*arguments*/, Session& session, Writer& out) {
  if (!session.queue) return Refuse("DISCARD without MULTI");
  session.EndTransaction();
  out.Ok();
  return {};
}

Status Unwatch(Arguments /*arguments*/, Session& session, Writer& out) {
  session.EndTransaction();
  out.Ok();
  return {};
}

Task Watch(Arguments arguments, Session& session) {
  Script& script = session.script;
  for (const std::string_view name : arguments.subspan(1))
    script.Add(Op::kExists, name, proto::kDescribe);
  script.End(Answer());
  if (script.steps().empty()) {
    session.out.Raw(script.answers().front().text);
    co_return Status();
  }
  for (const Script::Step& step : script.steps()) {
    const proto::Command command = step.command();
    if (session.stamps.contains(command.key)) continue;
    if (!session.watches.Guard(command.key))
      co_return Error(Code::kNoRoom, "too many keys are being watched; watch fewer at once");
    const Outcome& outcome = co_await session.Ask(command);
    if (!outcome.status.ok() && !outcome.status.IsNotFound()) co_return outcome.status;
    session.stamps.emplace(command.key, outcome.details.stamp);
  }
  session.out.Ok();
  co_return Status();
}

Task Exec(Arguments /*arguments*/, Session& session) {
  if (!session.queue) co_return Refuse("EXEC without MULTI");
  const Queue queue = std::move(*session.queue);
  const auto stamps = std::move(session.stamps);
  session.gathered_bytes = queue.bytes;
  // From here on the stamps alone guard the keys.
  const bool is_guard_broken = session.watches.is_guard_broken();
  session.EndTransaction();
  if (queue.is_doomed) {
    session.out.Error("EXECABORT Transaction discarded because of previous errors.");
    co_return Status();
  }

  Script& script = session.script;
  for (const auto& [key, stamp] : stamps)
    script.AddStored(Op::kExists, key, proto::kCompareStamp | proto::kAbortIfFailed).own.version =
        stamp;
  script.End(Answer());
  const Settings former = session.settings;
  Status status = is_guard_broken ? Status(Code::kVersionMismatch) : PlanQueue(queue, session);
  // CLIENT CACHING YES may have come within it.
  if (std::exchange(session.opts_next, false))
    session.has_opted |= session.settings.tracking == Settings::Tracking::kOptIn;
  if (status.ok()) {
    TrackReads(session);
    status = co_await RunScript(session, queue.entries.size());
  }
  if (!status.ok()) session.settings = former;
  if (status.code() != Code::kVersionMismatch) co_return status;
  session.out.NullArray();
  co_return Status();
}

}  // namespace leasekv::server::redis
