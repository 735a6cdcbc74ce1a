#include "client/cluster/fixed_list.h"

#include <deque>
#include <set>

#include "common/transport/ruled_out.h"
#include "common/transport/socket.h"
#include "proto/server_list.h"

namespace leasekv::client {
namespace {

using proto::ListAction;
using proto::ListState;
using proto::Op;

// A server that is down must not use up the time of the call that asks.
constexpr Duration kFirstAnswerTime = 250ms;

// One server, and what it last said of its list.
struct Seat {
  Status Run(Call& call, Deadline& deadline) const {
    Status status = server.client->EnsureConnected(deadline);
    if (status.ok()) {
      server.client->Execute({&call, 1}, deadline);
      status = call.status;
    }
    return status.ok() ? status
                       : Error(status.code(), Escape(server.address), ": ", status.message());
  }

  // `list` is empty for none.
  Status Act(ListAction action, const std::vector<std::string>& list, Deadline& deadline,
             Duration change = 0ns) {
    std::string name = StrCat(server.address, " ", proto::ListText(list));
    if (name.size() > proto::kMaxKeyBytes) name = StrCat(server.address, " FORMER_LIST");
    Call call{.request = {.op = Op::kList,
                          .flags = static_cast<uint32_t>(action),
                          .ttl_ns = change.count(),
                          .version = list.empty() ? proto::kNoList : proto::ListId(list)},
              .key = std::string_view(name).substr(0, proto::kMaxKeyBytes),
              .reply_value = &list_text};
    if (answer = Run(call, deadline); !answer.ok()) return answer;
    state = static_cast<ListState>(call.reply.flags & 0xff);
    list_id = call.reply.version;
    identity = server.client->connection()->geometry().hash_seed;
    durable = (call.reply.flags & proto::kListServerIsDurable) != 0;
    return answer;
  }

  bool Has(uint64_t id) const { return answer.ok() && list_id == id; }
  bool IsMemberOf(uint64_t id) const { return Has(id) && state == ListState::kMember; }
  bool HasOtherThan(uint64_t id) const { return answer.ok() && !Has(id) && !Has(proto::kNoList); }
  std::string ListName() const {
    return Escape(list_id == proto::kAloneList ? server.address : list_text);
  }

  ListedServer server;
  Status answer{Code::kUnavailable};
  ListState state = ListState::kNone;
  uint64_t list_id = proto::kNoList;
  std::string list_text;
  bool durable = false;
  uint64_t identity = 0;  // The same for every address of one server.
};

using Seats = std::vector<Seat>;

template <typename Predicate>
const Seat* FindSeat(const Seats& seats, Predicate predicate) {
  const auto found = std::find_if(seats.begin(), seats.end(), predicate);
  return found == seats.end() ? nullptr : &*found;
}

// Where nothing listens there is no cache, but there may be a data directory.
const Seat* FindUnaccountedFor(const Seats& seats) {
  const bool has_stores = FindSeat(seats, std::mem_fn(&Seat::durable)) != nullptr;
  return FindSeat(seats, [&](const Seat& seat) {
    return !seat.answer.ok() && (has_stores || !IsConnectionRefused(seat.answer));
  });
}

// Its advice names every list that the servers have.
Status InAnotherList(const Seat& stranger, const Seats& seats,
                     const std::vector<std::string>& list) {
  std::set<std::string> names;
  for (const Seat& seat : seats) {
    if (seat.HasOtherThan(proto::ListId(list))) names.insert(seat.ListName());
  }
  std::string former_lists;
  for (const std::string& name : names)
    former_lists += StrCat(former_lists.empty() ? "" : " ", name);
  return Error(Code::kInvalidArgument, Escape(stranger.server.address),
               stranger.list_id == proto::kAloneList
                   ? " is in use as a single server"
                   : StrCat(" belongs to the list ", stranger.ListName()),
               "; ", proto::HowToChangeList(Escape(proto::ListText(list)), former_lists));
}

Status CheckNoOtherList(const Seats& seats, const std::vector<std::string>& list) {
  if (const Seat* closed =
          FindSeat(seats, [](const Seat& seat) { return seat.state == ListState::kClosed; })) {
    return Error(Code::kUnavailable, "the list of ", Escape(closed->server.address),
                 " is being changed; wait for leasekv-cli set-list to end, or run it again if it "
                 "has failed");
  }
  const uint64_t id = proto::ListId(list);
  const Seat* stranger = FindSeat(seats, [id](const Seat& seat) { return seat.HasOtherThan(id); });
  return stranger == nullptr ? Status() : InAnotherList(*stranger, seats, list);
}

// The steps of ChangeList.
class Changer {
 public:
  using DialerFor = std::function<std::unique_ptr<Dialer>(const std::string&)>;

  Changer(const ListChange& change, const Options& options, Clock& clock,
          const DialerFor& dialer_for)
      : change_(change),
        context_{.options = options, .clock = clock, .list_id = proto::kNoList},
        dialer_for_(dialer_for) {}

  Result<bool> Run() {
    LEASEKV_RETURN_IF_ERROR(Survey());
    if (FindSeat(seats_, [&](const Seat& seat) { return !seat.IsMemberOf(id_); }) == nullptr)
      return false;
    LEASEKV_RETURN_IF_ERROR(CheckStoresAreEmpty());

    const Duration number = context_.clock.Now().time_since_epoch() % proto::kMaxTtl;
    for (Seat& seat : seats_) LEASEKV_RETURN_IF_ERROR(Act(seat, ListAction::kClose, {}, number));
    context_.clock.SleepFor(proto::AtMostOnServer(change_.trust_term));
    LEASEKV_RETURN_IF_ERROR(CheckStoresAreEmpty());
    for (const Seat& seat : seats_) {
      Call flush{.request = {.op = Op::kFlush}};
      if (!seat.durable) LEASEKV_RETURN_IF_ERROR(Run(seat, flush));
    }
    // Those that leave go first, since only a server that stays can lead a second run to them.
    for (size_t i = seats_.size(); i-- > 0;) {
      LEASEKV_RETURN_IF_ERROR(Act(seats_[i], ListAction::kOpen,
                                  Stays(i) ? change_.list : std::vector<std::string>(), number));
    }
    return true;
  }

 private:
  bool Stays(size_t seat) const { return seat < change_.list.size(); }

  Status Run(const Seat& seat, Call& call) const {
    Deadline deadline(context_.clock, context_.options.timeout);
    return seat.Run(call, deadline);
  }

  Status Act(Seat& seat, ListAction action, const std::vector<std::string>& list,
             Duration number = 0ns) const {
    Deadline deadline(context_.clock, context_.options.timeout);
    return seat.Act(action, list, deadline, number);
  }

  Status AddSeat(const std::string& address) {
    seats_.push_back({{address, &clients_.emplace_back(context_, dialer_for_(address))}});
    return Act(seats_.back(), ListAction::kAsk, {});
  }

  // Finds the servers of the new list, and after them those that leave.
  Status Survey() {
    for (const std::string& address : change_.list) LEASEKV_RETURN_IF_ERROR(AddSeat(address));
    std::set<std::vector<std::string>> former_lists;
    for (const Seat& seat : seats_) {
      if (!seat.HasOtherThan(id_)) continue;
      const auto is_its_list = [&](const std::vector<std::string>& list) {
        return seat.Has(proto::ListId(list)) && (list.size() > 1 || list[0] == seat.server.address);
      };
      const auto former = std::ranges::find_if(change_.former_lists, is_its_list);
      if (former == change_.former_lists.end()) return InAnotherList(seat, seats_, change_.list);
      former_lists.insert(*former);
    }
    for (const std::vector<std::string>& former : former_lists) {
      for (const std::string& address : former) {
        if (std::ranges::count(change_.list, address) > 0) continue;
        if (!AddSeat(address).ok()) continue;
        const Seat& seat = seats_.back();
        const auto is_same = [&](const Seat& other) { return other.identity == seat.identity; };
        if (!seat.Has(proto::ListId(former)) || FindSeat(seats_, is_same) != &seat)
          seats_.pop_back();
      }
    }
    if (const Seat* lost = FindUnaccountedFor(seats_); lost && !change_.abandon_unreachable) {
      return Error(lost->answer.code(),
                   "a server that leaves the list cannot be told so: ", lost->answer.message(),
                   "; if it is gone for good, add --abandon_unreachable");
    }
    std::erase_if(seats_, [](const Seat& seat) { return !seat.answer.ok(); });
    return {};
  }

  // Under another list its keys would be written elsewhere, and its records would be old when that
  // list was changed back.
  Status CheckStoresAreEmpty() const {
    for (const Seat& seat : seats_) {
      // One that has no list yet takes its first.
      if (change_.keep_records || !seat.durable || !seat.HasOtherThan(id_)) continue;
      std::string page;
      Call keys{.request = {.op = Op::kListKeys}, .reply_value = &page};
      LEASEKV_RETURN_IF_ERROR(Run(seat, keys));
      if (page.empty() && keys.reply.version == 0) continue;
      return Error(Code::kInvalidArgument, Escape(seat.server.address),
                   " has records in its data directory, which another list would hide or outdate; "
                   "flush it first, under its list ",
                   seat.ListName(),
                   "; or if its records were written under the new list, add --keep_records");
    }
    return {};
  }

  const ListChange& change_;
  const uint64_t id_ = proto::ListId(change_.list);
  Context context_;
  const DialerFor& dialer_for_;
  std::deque<ServerClient> clients_;
  Seats seats_;
};

}  // namespace

// A server is a member only once all were reserved, so one member vouches for those that are down.
Status JoinList(std::span<const ListedServer> servers, Clock& clock, Deadline& deadline) {
  Seats seats;
  std::vector<std::string> list;
  for (const ListedServer& server : servers) {
    seats.push_back({server});
    list.push_back(server.address);
  }
  const uint64_t id = proto::ListId(list);
  const auto is_member = [id](const Seat& seat) { return seat.IsMemberOf(id); };
  const auto tell_the_rest = [&](ListAction action) -> Status {
    for (Seat& seat : seats) {
      if (seat.answer.ok() && !is_member(seat))
        LEASEKV_RETURN_IF_ERROR(seat.Act(action, list, deadline));
    }
    return {};
  };
  const Deadline::Cancelled is_over = [&] { return deadline.Passed(); };

  Status failure = proto::NoAnswer(deadline);
  for (Duration answer_time = kFirstAnswerTime; !deadline.Passed(); answer_time *= 2) {
    Deadline round = deadline.Share(2);
    for (Seat& seat : seats) {
      // Once the list is vouched for, the call's own server needs the time more.
      if (seat.answer.ok() || (round.Passed() && FindSeat(seats, is_member) != nullptr)) continue;
      Deadline attempt(clock, std::min(answer_time, deadline.Remaining() / 2), &is_over);
      if (attempt.timeout() > 0ns) (void)seat.Act(ListAction::kAsk, list, attempt);
    }
    LEASEKV_RETURN_IF_ERROR(CheckNoOtherList(seats, list));
    if (FindSeat(seats, is_member) != nullptr) return tell_the_rest(ListAction::kConfirm);
    const Seat* unknown = FindUnaccountedFor(seats);
    if (unknown == nullptr) {
      LEASEKV_RETURN_IF_ERROR(tell_the_rest(ListAction::kReserve));
      return tell_the_rest(ListAction::kConfirm);
    }
    if (!MayPass(unknown->answer)) return unknown->answer;
    failure =
        Error(unknown->answer.code(),
              "no server has this list yet, and one may have another: ", unknown->answer.message());
    clock.SleepFor(std::clamp(deadline.Remaining(), 0ns, Duration(Deadline::kCancelInterval)));
    answer_time = std::min(answer_time, deadline.timeout());
  }
  return failure;
}

Result<bool> ChangeList(
    const ListChange& change, const Options& options, Clock& clock,
    const std::function<std::unique_ptr<Dialer>(const std::string&)>& dialer_for) {
  return Changer(change, options, clock, dialer_for).Run();
}

}  // namespace leasekv::client
