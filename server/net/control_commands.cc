#include "server/net/control_commands.h"

namespace leasekv::server {
namespace {

using proto::Op;

Status CheckAllTaken(std::string_view rest) {
  return rest.empty() ? Status() : proto::Malformed("a list of leases is cut short");
}

}  // namespace

Status ControlCommands::Run(const proto::Command& command, Outcome& outcome) {
  switch (command.op) {
    case Op::kRenew:
      return Renew(command.value);
    case Op::kPrefetch:
      return Prefetch(command);
    case Op::kLease:
      return Lease(command, outcome.small_value);
    case Op::kRelease:
      return Release(command.value);
    case Op::kReleaseAll:
      origin_.mailbox->ReleaseAll();
      return {};
    case Op::kStats:
      outcome.small_value = proto::EncodeStats(service_.Stats());
      return {};
    case Op::kLeases: {
      LEASEKV_ASSIGN_OR_RETURN(const proto::Stats leases,
                               engine_.LeasesOf(command.key, engine_.Now()));
      outcome.small_value = proto::EncodeStats(leases);
      return {};
    }
    case Op::kDeclareList:
      origin_.list_id = command.version;
      return {};
    case Op::kList:
      return AboutList(command, outcome);
    case Op::kOffer: {
      const auto move = static_cast<int64_t>(command.version);
      LEASEKV_RETURN_IF_ERROR(engine_.CheckOffer(command.flags, move, engine_.Now()));
      adoption_.emplace(engine_, move);
      return {};
    }
    case Op::kAdopt:
      return Adopt(command.value, outcome);
    case Op::kRestart:
      return service_.restart ? service_.restart() : proto::Unsupported("a restart");
    default:
      return proto::Unsupported("that command");
  }
}

Status ControlCommands::Renew(std::string_view body) {
  const ServerTime now = engine_.Now();
  const std::optional<proto::ReadCounts> counts = Take<proto::ReadCounts>(body);
  if (!counts) return proto::Malformed("a list of leases is cut short");
  service_.Add(*counts);
  while (const auto record = Take<proto::RecordId>(body)) engine_.Renew(*record, now);
  return CheckAllTaken(body);
}

Status ControlCommands::Lease(const proto::Command& command, std::string& terms) {
  const ServerTime now = engine_.Now();
  const std::shared_ptr<Mailbox>& holder = origin_.mailbox;
  std::string_view body = command.value;
  while (const auto wanted = Take<proto::LeaseRequest>(body)) {
    // After releasing all, a client's leases would count for nothing.
    const proto::LeaseTermUs term =
        holder->released() ? 0 : engine_.GrantReadLease(holder, *wanted, command.flags, now) / 1us;
    terms += BytesOf(term);
  }
  return CheckAllTaken(body);
}

Status ControlCommands::Release(std::string_view body) {
  while (const auto record = Take<proto::RecordId>(body))
    engine_.ReleaseReadLease(origin_.mailbox, *record);
  return CheckAllTaken(body);
}

Status ControlCommands::Prefetch(const proto::Command& command) {
  std::array<uint64_t, proto::kMaxPrefetchKeys> hashes;
  const std::string_view body = command.value.substr(0, sizeof(hashes));
  CopyTo(reinterpret_cast<char*>(hashes.data()), body);
  engine_.Prefetch(
      std::span(hashes).first(body.size() / sizeof(uint64_t)),
      (command.flags & proto::kPrefetchForWrites) != 0 ? Intent::kWrite : Intent::kRead);
  return {};
}

Status ControlCommands::AboutList(const proto::Command& command, Outcome& outcome) {
  using proto::ListAction;
  if (command.flags > static_cast<uint32_t>(ListAction::kOpen))
    return proto::Unsupported(StrCat("list action ", command.flags));
  if (command.key.size() > proto::kMaxKeyBytes)
    return proto::Malformed("the name of a list is too long");
  if (engine_.ownership() != nullptr) {
    return Error(Code::kInvalidArgument,
                 "the server is a member of a cluster; connect to that, as etcd://HOST:PORT/NAME");
  }
  LEASEKV_RETURN_IF_ERROR(engine_.list().Apply(static_cast<ListAction>(command.flags),
                                               command.version, command.key, command.ttl));
  const ListMembership::Assignment assignment = engine_.list().assignment();
  outcome.flags = static_cast<uint32_t>(assignment.state) |
                  (engine_.durable() ? proto::kListServerIsDurable : 0);
  outcome.version = assignment.id;
  // The hash seed is random, so it tells this server from any other.
  outcome.small_value = StrCat(BytesOf(engine_.geometry().hash_seed), assignment.list);
  return {};
}

Status ControlCommands::Adopt(std::string_view bytes, Outcome& outcome) {
  if (!adoption_ || !adoption_->Take(bytes))
    return proto::Malformed("it is not the next part of a handover");
  outcome.version = adoption_->lost();
  return {};
}

}  // namespace leasekv::server
