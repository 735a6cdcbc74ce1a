#include "server/cache_list.h"

#include <glog/logging.h>
#include <sys/stat.h>

#include "client/core/connection.h"
#include "common/cluster/address.h"
#include "common/transport/resolver.h"
#include "common/transport/socket.h"
#include "proto/limits.h"
#include "server/durable/list_file.h"
#include "server/net/member_dialer.h"

namespace leasekv::server {
namespace {

namespace fs = std::filesystem;
using Assignment = ListMembership::Assignment;

constexpr Duration kProbeTime = 250ms;  // For all of a list's servers together.

// Any user can write in the parent folder, so someone else may have created this one.
bool IsOwnFolder(const fs::path& path) {
  struct stat about {};
  return lstat(path.c_str(), &about) == 0 && S_ISDIR(about.st_mode) && about.st_uid == geteuid();
}

bool IsSureToBeDown(const std::string& address, Deadline& deadline) {
  const Result<HostPort> server = ParseHostPort(address, proto::kDefaultPort);
  if (!server.ok()) return false;
  const Result<std::vector<Endpoint>> endpoints = ResolveWithin(*server, deadline);
  return endpoints.ok() && std::ranges::all_of(*endpoints, [&](const Endpoint& endpoint) {
           return IsConnectionRefused(ConnectTcp(endpoint, deadline).status());
         });
}

bool OthersMayBeRunning(const Assignment& assignment) {
  const Result<std::vector<std::string>> list =
      cluster::ParseServerList(assignment.list, proto::kDefaultPort);
  Deadline deadline(SystemClock(), kProbeTime);
  return !list.ok() || std::ranges::any_of(*list, [&](const std::string& address) {
    return address != assignment.own_address && !IsSureToBeDown(address, deadline);
  });
}

// A server that does not answer says nothing against the list.
bool HasLeftList(const std::string& address, uint64_t list_id, const Access& access,
                 Deadline& deadline) {
  Result<client::Link> link = MemberDialer(address, /*cluster=*/"", access).Dial(deadline);
  if (!link.ok()) return false;
  client::CoreCounters counters;
  std::string text;
  client::Call ask{.command = {.op = proto::Op::kList}, .result = &text};
  if (!client::Connection(std::move(*link), SystemClock(), counters).Await(ask, deadline).ok())
    return false;
  return static_cast<proto::ListState>(ask.reply.flags & 0xff) == proto::ListState::kClosed ||
         (ask.reply.version != list_id && ask.reply.version != proto::kNoList);
}

}  // namespace

Status ConfirmList(const Assignment& assignment, const Tokens& tokens) {
  if (assignment.state == proto::ListState::kClosed)
    return Error(Code::kUnavailable, "its list of servers was being changed");
  const Result<std::vector<std::string>> list =
      cluster::ParseServerList(assignment.list, proto::kDefaultPort);
  if (assignment.list.empty() || !list.ok()) return {};
  Access access;
  LEASEKV_RETURN_IF_ERROR(access.SetTokens(tokens));
  Deadline deadline(SystemClock(), 2 * kProbeTime);
  for (const std::string& address : *list) {
    Deadline share = deadline.Share(2);
    if (address != assignment.own_address && HasLeftList(address, assignment.id, access, share))
      return Error(Code::kUnavailable, Escape(address), " has left the list ", assignment.list);
  }
  return {};
}

void KeepCacheList(ListMembership& list, const fs::path& folder, const Endpoint& endpoint,
                   const std::optional<Assignment>& kept) {
  const fs::path own_folder = folder / StrCat("leasekv-lists-", geteuid());
  const fs::path path = own_folder / endpoint.ToString();
  // A cache must run even where it cannot write files, so a failure to save is not an error.
  const auto save = [own_folder, path](const Assignment& assignment) {
    if (!assignment.list.empty()) mkdir(own_folder.c_str(), 0700);
    if (!IsOwnFolder(own_folder)) return Status();
    if (assignment.list.empty() || !WriteListFile(path, assignment).ok()) unlink(path.c_str());
    return Status();
  };

  Assignment former = kept.value_or(Assignment());
  if (Result<Assignment> saved = ReadListFile(path);
      !kept && saved.ok() && IsOwnFolder(own_folder) && OthersMayBeRunning(*saved)) {
    former = std::move(*saved);
    LOG(INFO) << "it is still in the list " << Escape(former.list);
  }
  (void)save(former);
  list.Restore(std::move(former), save);
}

}  // namespace leasekv::server
