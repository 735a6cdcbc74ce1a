#include "server/engine/list_membership.h"

namespace leasekv::server {

using proto::ListAction;
using proto::ListState;

void ListMembership::Restore(Assignment saved, Save save) {
  save_ = std::move(save);
  Publish(std::move(saved));
}

ListMembership::Assignment ListMembership::assignment() const {
  const std::lock_guard lock(mutex_);
  return assignment_;
}

// Only a change claims the server, so a look at one that is meant for a list does no harm.
Status ListMembership::AdmitStranger(uint64_t id, bool writes) {
  if (!writes && MayRead(id)) return {};
  const std::lock_guard lock(mutex_);
  if (assignment_.state == ListState::kNone && id == proto::kAloneList) {
    // A disk that is too full to record this must still take the deletes that make room.
    const Assignment alone{ListState::kMember, id};
    if (!Become(alone).ok()) Publish(alone);
  }
  return member_of_ == id ? Status() : Refusal();
}

Status ListMembership::AdmitFlush(uint64_t id, bool is_store) const {
  const std::lock_guard lock(mutex_);
  const bool is_cache_being_changed = assignment_.state == ListState::kClosed && !is_store;
  const bool allowed = is_cache_being_changed ? id == proto::kNoList : MayRead(id);
  return allowed ? Status() : Refusal();
}

// A client that has a list asks all of its servers after this, and makes an error of its own.
Status ListMembership::Refusal() const {
  if (assignment_.state == ListState::kClosed) {
    return Error(proto::kWrongList,
                 "the server's list is being changed; wait for leasekv-cli set-list to end, or run "
                 "it again if it has failed");
  }
  if (assignment_.list.empty()) return Error(proto::kWrongList, "the server is not in this list");
  return Error(proto::kWrongList, "the server belongs to the list ", assignment_.list, "; ",
               proto::HowToChangeList(assignment_.own_address, assignment_.list));
}

Status ListMembership::Apply(ListAction action, uint64_t id, std::string_view name,
                             Duration change) {
  const size_t space = std::min(name.find(' '), name.size());
  Assignment named{ListState::kMember, id, Escape(name.substr(0, space)),
                   Escape(name.substr(std::min(space + 1, name.size())))};
  if (id == proto::kAloneList) named = {ListState::kMember, id};
  if (id == proto::kNoList) named = {};

  const std::lock_guard lock(mutex_);
  switch (action) {
    case ListAction::kReserve:
      named.state = ListState::kReserved;
      [[fallthrough]];
    case ListAction::kConfirm:
      if (member_of_ == id) return {};
      if (assignment_.state == ListState::kNone && ended_lists_.contains(id)) {
        return Error(proto::kWrongList, "the server has been taken out of this list; ",
                     proto::HowToChangeList(named.list, ""));
      }
      if (assignment_.state == ListState::kNone ||
          (assignment_.state == ListState::kReserved && assignment_.id == id)) {
        return id == proto::kNoList ? Status() : Become(std::move(named));
      }
      return Refusal();
    case ListAction::kClose:
      change_ = change;
      for (const uint64_t ended : {id, assignment_.id}) {
        if (ended != proto::kAloneList && ended != proto::kNoList) ended_lists_.insert(ended);
      }
      named = assignment_;
      named.state = ListState::kClosed;
      return Become(std::move(named));
    case ListAction::kOpen:
      if (assignment_.state == ListState::kClosed && change_ == change)
        return Become(std::move(named));
      return Error(Code::kUnavailable,
                   "the server has restarted, or another change of its list has begun; run the "
                   "command again");
    default:
      return {};
  }
}

Status ListMembership::Become(Assignment next) {
  if (save_) LEASEKV_RETURN_IF_ERROR(save_(next));
  Publish(std::move(next));
  return {};
}

void ListMembership::Publish(Assignment next) {
  assignment_ = std::move(next);
  const uint64_t if_no_member = assignment_.state == ListState::kNone ? kUnclaimed : kNobody;
  member_of_ = assignment_.state == ListState::kMember ? assignment_.id : if_no_member;
}

}  // namespace leasekv::server
