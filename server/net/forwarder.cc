#include "server/net/forwarder.h"

#include "client/core/operations.h"

namespace leasekv::server {
namespace {

class FetchedValue final : public HeldValue {
 public:
  explicit FetchedValue(ByteBudget::Share share) : share_(std::move(share)) {}

  std::span<char> bytes() const override { return text; }

  mutable std::string text;

 private:
  const ByteBudget::Share share_;
};

}  // namespace

std::unique_ptr<Forwarder::Pending> Forwarder::Start(Execution& execution) {
  auto pending = std::make_unique<Pending>(*this, *execution.origin().mailbox);
  core_.Start(*pending, Run(*pending, execution));
  needs_poll_ = true;
  return pending;
}

void Forwarder::WakeFinished() {
  while (client::Job* job = core_.TakeDone()) static_cast<Pending*>(job)->mailbox_.Wake();
}

// A value that is longer than a message is fetched by a second call, once memory is set aside for
// it.
client::Task Forwarder::Run(client::Job& job, Execution& execution) {
  proto::Command command = execution.command();
  Outcome& outcome = execution.outcome;
  if (command.op == proto::Op::kFlush)
    co_return co_await client::FlushDatabases(job, command.databases());
  if (command.op == proto::Op::kListKeys) co_return co_await List(job, execution);

  proto::Modifiers modifiers = *command.modifiers;
  command.modifiers = &modifiers;
  command.value = execution.value();
  // This server had no room for it when the key was still here. The owner is to drop the old value.
  const bool is_lost = command.value.size() < execution.value_size();
  if (is_lost) modifiers.switches |= proto::kValueOmitted;
  const bool has_own_limit = modifiers.size_limit != 0;
  if (command.returns_value() && !has_own_limit) modifiers.size_limit = proto::kMaxReplyBody;

  for (std::string* value = &outcome.small_value;;) {
    client::Call call{.command = command, .result = value, .details = &outcome.details};
    const Code code = (co_await job.Run(call)).code();
    outcome.version = call.reply.version;
    outcome.flags = call.reply.flags;
    if (is_lost && code == Code::kInvalidArgument) co_return Status(Code::kNoRoom);
    if (code != proto::kOverSizeLimit || has_own_limit) co_return call.status;

    outcome.large_value.reset();
    while (downloads_.used_up()) {
      if (job.deadline().Passed())
        co_return Error(Code::kUnavailable,
                        "too many large values are on their way from other members; try again");
      (void)co_await job.Sleep(1ms);
    }
    modifiers.size_limit =
        outcome.details.value_size + outcome.details.value_size / 8;  // It may be growing.
    const auto fetched = std::make_shared<FetchedValue>(downloads_.Take(modifiers.size_limit));
    value = &fetched->text;
    outcome.large_value = fetched;
  }
}

// A key that moves from a member that is still to be listed to one that has been would be missed,
// so it starts again if the map changes.
client::Task Forwarder::List(client::Job& job, Execution& execution) {
  proto::Command command = execution.command();
  ListPlace place = Take<ListPlace>(command.value).value_or(ListPlace());
  proto::Modifiers modifiers{.databases = command.modifiers->databases};
  command.modifiers = &modifiers;
  Outcome& outcome = execution.outcome;
  LEASEKV_CO_RETURN_IF_ERROR(co_await client::AwaitMap(job));
  while (true) {
    modifiers.map_epoch = job.core().map()->epoch;
    const std::vector<std::string> members = job.core().map()->Addresses();
    if (members.empty()) co_return Error(Code::kUnavailable, "the cluster has no member");
    const uint32_t tag = 1 + modifiers.map_epoch % (ListPlace::kTags - 1);
    if (place.map_tag != 0 && place.map_tag != tag) {
      place = {};
      outcome.flags = 1;
    }
    place = {place.hash, static_cast<uint32_t>(place.member % members.size()), tag};
    command.version = place.hash;
    client::Call call{
        .command = command, .result = &outcome.small_value, .server = &members[place.member]};
    const Status listed = co_await job.Run(call);
    if (listed.ok()) {
      place.hash = call.reply.version;
      if (place.hash == 0) ++place.member;
      outcome.version = members.size() - place.member;
      outcome.small_value.insert(0, BytesOf(place));
      co_return Status();
    }
    if (listed.code() != proto::kMoved || job.deadline().Passed()) co_return listed;
    (void)co_await client::AwaitNextMap(job);
  }
}

}  // namespace leasekv::server
