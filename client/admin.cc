// The public calls that are about servers, not keys.

#include "client/client_impl.h"

namespace leasekv {
namespace {

using client::Call;
using proto::Op;

Status FetchStats(Client::Impl& impl, Call call, proto::Stats* stats, const CallOptions& options) {
  std::string text;
  call.reply_value = &text;
  LEASEKV_RETURN_IF_ERROR(impl.RunOne(std::move(call), options.timeout));
  LEASEKV_ASSIGN_OR_RETURN(*stats, proto::DecodeStats(text));
  return {};
}

// Returns whether `visit` wants more.
Result<bool> ListKeysOf(Client::Impl& impl, std::string_view server, std::string_view prefix,
                        const std::function<bool(std::string_view)>& visit,
                        const CallOptions& options) {
  uint64_t cursor = 0;
  std::string last_key;
  do {
    std::string page;
    Call call{.request = {.op = Op::kListKeys, .version = cursor},
              .key = prefix,
              .value = last_key,
              .reply_value = &page,
              .server = server};
    proto::Reply reply;
    const Status listed = impl.RunOne(std::move(call), options.timeout, &reply);
    if (listed.code() == proto::kMoved) break;  // The server has dropped out of its cluster.
    LEASEKV_RETURN_IF_ERROR(listed);
    for (std::string_view rest = page; const auto size = Take<uint16_t>(rest);) {
      const std::string_view key = rest.substr(0, *size);
      if (!visit(key)) return false;
      last_key = key;
      rest.remove_prefix(key.size());
    }
    cursor = reply.version;
  } while (cursor != 0);
  return true;
}

}  // namespace

Status Client::Stats(std::map<std::string, double>* stats, const CallOptions& options) {
  LEASEKV_ASSIGN_OR_RETURN(const std::vector<std::string> servers, impl_->Servers(options.timeout));
  proto::Stats total;
  for (const std::string& server : servers) {
    proto::Stats own;
    const Status fetched =
        FetchStats(*impl_, {.request = {.op = Op::kStats}, .server = server}, &own, options);
    if (fetched.code() == proto::kMoved) continue;  // The server has dropped out of its cluster.
    LEASEKV_RETURN_IF_ERROR(fetched);
    if (impl_->has_many_servers()) own["servers"] = 1;
    for (const auto& [name, value] : own) {
      const auto [sum, is_first] = total.try_emplace(name, value);
      const bool adds_up = name != "lease_term_s" && name != "uptime_s" &&
                           name != "assured_value_bytes" && name != "disk_writable";
      if (!is_first) sum->second = adds_up ? sum->second + value : std::min(sum->second, value);
    }
  }
  if (total.empty() && impl_->has_many_servers())
    return Error(Code::kUnavailable, "every server has dropped out; try again");
  *stats = std::move(total);
  return {};
}

Status Client::Leases(std::string_view key, std::map<std::string, double>* leases,
                      const CallOptions& options) {
  return FetchStats(*impl_, {.request = {.op = Op::kLeases}, .key = key}, leases, options);
}

Status Client::ListKeys(std::string_view prefix, const std::function<bool(std::string_view)>& visit,
                        const CallOptions& options) {
  LEASEKV_ASSIGN_OR_RETURN(const std::vector<std::string> servers, impl_->Servers(options.timeout));
  for (const std::string& server : servers) {
    LEASEKV_ASSIGN_OR_RETURN(const bool more, ListKeysOf(*impl_, server, prefix, visit, options));
    if (!more) break;
  }
  return {};
}

Status Client::Backup(std::string_view name, const CallOptions& options) {
  if (impl_->has_many_servers())
    return Error(Code::kInvalidArgument,
                 "a backup is of one server with --data_dir, which no member of a cluster has; for "
                 "a list, give each address in turn");
  return impl_->RunOne({.request = {.op = Op::kBackup}, .key = name}, options.timeout);
}

}  // namespace leasekv
