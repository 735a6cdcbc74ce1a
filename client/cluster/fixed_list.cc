#include "client/cluster/fixed_list.h"

#include <deque>
#include <set>

#include "client/core/operations.h"
#include "common/transport/ruled_out.h"
#include "common/transport/socket.h"
#include "proto/server_list.h"

namespace leasekv::client {
namespace {

using proto::ListAction;
using proto::ListState;
using proto::Op;

// One server, and what it last said of its list.
struct ListedServer {
  // `list` is empty for none. The call refers to this object.
  Call Ask(ListAction action, const std::vector<std::string>& list, Duration change = 0ns) {
    name = StrCat(address, " ", proto::ListText(list));
    if (name.size() > proto::kMaxKeyBytes) name = StrCat(address, " FORMER_LIST");
    return {.command = {.op = Op::kList,
                        .flags = static_cast<uint32_t>(action),
                        .key = std::string_view(name).substr(0, proto::kMaxKeyBytes),
                        .ttl = change,
                        .version = list.empty() ? proto::kNoList : proto::ListId(list)},
            .result = &reply_value,
            .fails_fast = true};
  }

  Status TakeReply(const Call& call) {
    if (answer = Named(call.status); !answer.ok()) return answer;
    state = static_cast<ListState>(call.reply.flags & 0xff);
    durable = (call.reply.flags & proto::kListServerIsDurable) != 0;
    list_id = call.reply.version;
    std::string_view value = reply_value;
    identity = Take<uint64_t>(value).value_or(0);
    list_text = value;
    return answer;
  }

  Status Named(const Status& status) const {
    if (status.ok() || status.message().starts_with(Escape(address))) return status;
    return Error(status.code(), Escape(address), ": ", status.message());
  }

  bool Has(uint64_t id) const { return answer.ok() && list_id == id; }
  bool IsMemberOf(uint64_t id) const { return Has(id) && state == ListState::kMember; }
  bool HasOtherThan(uint64_t id) const { return answer.ok() && !Has(id) && !Has(proto::kNoList); }
  std::string ListName() const {
    return Escape(list_id == proto::kAloneList ? address : list_text);
  }

  std::string address;
  Core* core = nullptr;             // Of its own, while the list is changed.
  std::vector<std::string> leaves;  // The list that it is taken out of meanwhile.
  std::string name;
  std::string reply_value;
  Status answer{Code::kUnavailable};
  ListState state = ListState::kNone;
  uint64_t list_id = proto::kNoList;
  std::string list_text;
  bool durable = false;
  uint64_t identity = 0;  // The same for every address of one server.
};

using Servers = std::vector<ListedServer>;

template <typename Predicate>
const ListedServer* FindServer(const Servers& servers, Predicate predicate) {
  const auto found = std::find_if(servers.begin(), servers.end(), predicate);
  return found == servers.end() ? nullptr : &*found;
}

// Where nothing listens there is no cache, but there may be a data directory.
const ListedServer* FindUnaccountedFor(const Servers& servers) {
  const bool has_stores = FindServer(servers, std::mem_fn(&ListedServer::durable)) != nullptr;
  return FindServer(servers, [&](const ListedServer& server) {
    return !server.answer.ok() && (has_stores || !IsConnectionRefused(server.answer));
  });
}

// Its advice names every list that the servers have.
Status InAnotherList(const ListedServer& outsider, const Servers& servers,
                     const std::vector<std::string>& list) {
  std::set<std::string> names;
  for (const ListedServer& server : servers) {
    if (server.HasOtherThan(proto::ListId(list))) names.insert(server.ListName());
  }
  std::string former_lists;
  for (const std::string& name : names)
    former_lists += StrCat(former_lists.empty() ? "" : " ", name);
  return Error(Code::kInvalidArgument, Escape(outsider.address),
               outsider.list_id == proto::kAloneList
                   ? " is in use as a single server"
                   : StrCat(" belongs to the list ", outsider.ListName()),
               "; ", proto::HowToChangeList(Escape(proto::ListText(list)), former_lists));
}

Status CheckNoOtherList(const Servers& servers, const std::vector<std::string>& list) {
  if (const ListedServer* closed = FindServer(
          servers, [](const ListedServer& server) { return server.state == ListState::kClosed; })) {
    return Error(Code::kUnavailable, "the list of ", Escape(closed->address),
                 " is being changed; wait for leasekv-cli set-list to end, or run it again if it "
                 "has failed");
  }
  const uint64_t id = proto::ListId(list);
  const ListedServer* outsider =
      FindServer(servers, [id](const ListedServer& server) { return server.HasOtherThan(id); });
  return outsider == nullptr ? Status() : InAnotherList(*outsider, servers, list);
}

// Tells each server that has answered, and is no member of the list.
Task TellOutsiders(Job& job, Servers& servers, const std::vector<std::string>& list,
                   ListAction action) {
  for (ListedServer& server : servers) {
    if (!server.answer.ok() || server.IsMemberOf(proto::ListId(list))) continue;
    Call call = server.Ask(action, list);
    call.server = &server.address;
    (void)co_await job.Run(call);
    LEASEKV_CO_RETURN_IF_ERROR(server.TakeReply(call));
  }
  co_return Status();
}

// The steps of ChangeList.
class Changer {
 public:
  using DialerFor = std::function<std::unique_ptr<Dialer>(const std::string&)>;

  Changer(const ListChange& change, const Options& options, Clock& clock,
          const DialerFor& dialer_for)
      : change_(change), options_(options), clock_(clock), dialer_for_(dialer_for) {}

  Result<bool> Run() {
    LEASEKV_RETURN_IF_ERROR(Survey());
    if (FindServer(servers_, [&](const ListedServer& server) { return !server.IsMemberOf(id_); }) ==
        nullptr)
      return false;
    LEASEKV_RETURN_IF_ERROR(CheckStoresAreEmpty());

    const Duration number = clock_.Now().time_since_epoch() % proto::kMaxTtl;
    for (ListedServer& server : servers_)
      LEASEKV_RETURN_IF_ERROR(Act(server, ListAction::kClose, server.leaves, number));
    clock_.SleepFor(proto::AtMostOnServer(change_.trust_term));
    LEASEKV_RETURN_IF_ERROR(CheckStoresAreEmpty());
    for (const ListedServer& server : servers_) {
      Call flush{.command = {.op = Op::kFlush}};
      if (!server.durable) LEASEKV_RETURN_IF_ERROR(Run(server, flush));
    }
    // Those that leave go first, since only a server that stays can lead a second run to them.
    for (size_t i = servers_.size(); i-- > 0;) {
      LEASEKV_RETURN_IF_ERROR(Act(servers_[i], ListAction::kOpen,
                                  Stays(i) ? change_.list : std::vector<std::string>(), number));
    }
    return true;
  }

 private:
  bool Stays(size_t server) const { return server < change_.list.size(); }

  Status Run(const ListedServer& server, Call& call) const {
    Job job(clock_, options_.timeout, nullptr);
    call.fails_fast = true;
    server.core->Start(job, {&call, 1});
    server.core->Finish(job);
    return server.Named(call.status);
  }

  Status Act(ListedServer& server, ListAction action, const std::vector<std::string>& list,
             Duration number = 0ns) const {
    Call call = server.Ask(action, list, number);
    (void)Run(server, call);
    return server.TakeReply(call);
  }

  Status AddServer(const std::string& address) {
    Environment environment = Environment::Of(dialer_for_(address), clock_);
    environment.list_id = proto::kNoList;
    Context& context = contexts_.emplace_back(options_, std::move(environment));
    servers_.push_back({address, &cores_.emplace_back(context, Core::Mode::kBlocking)});
    return Act(servers_.back(), ListAction::kAsk, {});
  }

  // Finds the servers of the new list, and after them those that leave.
  Status Survey() {
    for (const std::string& address : change_.list) LEASEKV_RETURN_IF_ERROR(AddServer(address));
    std::set<std::vector<std::string>> former_lists;
    for (const ListedServer& server : servers_) {
      if (!server.HasOtherThan(id_)) continue;
      const auto is_its_list = [&](const std::vector<std::string>& list) {
        return server.Has(proto::ListId(list)) && (list.size() > 1 || list[0] == server.address);
      };
      const auto former = std::ranges::find_if(change_.former_lists, is_its_list);
      if (former == change_.former_lists.end())
        return InAnotherList(server, servers_, change_.list);
      former_lists.insert(*former);
    }
    for (const std::vector<std::string>& former : former_lists) {
      for (const std::string& address : former) {
        if (std::ranges::count(change_.list, address) > 0) continue;
        if (!AddServer(address).ok()) continue;
        ListedServer& server = servers_.back();
        server.leaves = former;
        const auto is_same = [&](const ListedServer& other) {
          return other.identity == server.identity;
        };
        // One that has no list may be about to join this one.
        const bool is_concerned = server.Has(proto::ListId(former)) || server.Has(proto::kNoList);
        if (!is_concerned || FindServer(servers_, is_same) != &server) servers_.pop_back();
      }
    }
    if (const ListedServer* lost = FindUnaccountedFor(servers_);
        lost && !change_.abandon_unreachable) {
      return Error(lost->answer.code(),
                   "a server that leaves the list cannot be told so: ", lost->answer.message(),
                   "; if it is gone for good, add --abandon_unreachable");
    }
    std::erase_if(servers_, [](const ListedServer& server) { return !server.answer.ok(); });
    return {};
  }

  // Under another list its keys would be written elsewhere, and its records would be old when that
  // list was changed back.
  Status CheckStoresAreEmpty() const {
    for (const ListedServer& server : servers_) {
      // One that has no list yet takes its first.
      if (change_.keep_records || !server.durable || !server.HasOtherThan(id_)) continue;
      std::string page;
      Call keys = KeyCall(Op::kListKeys, "", &page);
      LEASEKV_RETURN_IF_ERROR(Run(server, keys));
      if (page.empty() && keys.reply.version == 0) continue;
      return Error(Code::kInvalidArgument, Escape(server.address),
                   " has records in its data directory, which another list would hide or outdate; "
                   "flush it first, under its list ",
                   server.ListName(),
                   "; or if its records were written under the new list, add --keep_records");
    }
    return {};
  }

  const ListChange& change_;
  const uint64_t id_ = proto::ListId(change_.list);
  const Options& options_;
  Clock& clock_;
  const DialerFor& dialer_for_;
  std::deque<Context> contexts_;
  std::deque<Core> cores_;
  Servers servers_;
};

}  // namespace

// A server is a member only once all were reserved, so one member vouches for those that are down.
Task JoinList(Job& job, std::vector<std::string> list, Duration answer_time) {
  Servers servers(list.size());
  std::vector<Call> calls;
  for (size_t i = 0; i < list.size(); ++i) {
    servers[i].address = list[i];
    calls.push_back(servers[i].Ask(ListAction::kAsk, list));
    calls.back().server = &list[i];
  }
  (void)co_await job.Run(calls, answer_time);
  for (size_t i = 0; i < list.size(); ++i) (void)servers[i].TakeReply(calls[i]);
  LEASEKV_CO_RETURN_IF_ERROR(CheckNoOtherList(servers, list));

  const auto is_member = [id = proto::ListId(list)](const ListedServer& server) {
    return server.IsMemberOf(id);
  };
  if (FindServer(servers, is_member) == nullptr) {
    if (const ListedServer* unknown = FindUnaccountedFor(servers)) {
      if (!IsTransient(unknown->answer)) co_return unknown->answer;
      co_return Error(
          unknown->answer.code(),
          "no server has this list yet, and one may have another: ", unknown->answer.message());
    }
    LEASEKV_CO_RETURN_IF_ERROR(co_await TellOutsiders(job, servers, list, ListAction::kReserve));
  }
  co_return co_await TellOutsiders(job, servers, list, ListAction::kConfirm);
}

Result<bool> ChangeList(
    const ListChange& change, const Options& options, Clock& clock,
    const std::function<std::unique_ptr<Dialer>(const std::string&)>& dialer_for) {
  return Changer(change, options, clock, dialer_for).Run();
}

}  // namespace leasekv::client
