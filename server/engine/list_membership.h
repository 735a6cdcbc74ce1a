#pragma once

#include <atomic>
#include <functional>
#include <mutex>
#include <set>
#include <string>

#include "common/clock.h"
#include "common/result.h"
#include "proto/server_list.h"

namespace leasekv::server {

// The fixed list that a server belongs to. Any thread may call it.
//
// A command asks under its partition's lock. So once the list is closed, a flush finds every
// record that was written under it.
class ListMembership {
 public:
  struct Assignment {
    proto::ListState state = proto::ListState::kNone;
    uint64_t id = proto::kNoList;
    std::string own_address;  // These two are empty for kAloneList.
    std::string list;
  };

  using Save = std::function<Status(const Assignment&)>;

  // Takes over the former server's list. It comes before any other call.
  void Restore(Assignment saved, Save save);

  Assignment assignment() const;

  // Whether a client of that list may read the server's memory, or use a key.
  bool MayRead(uint64_t id) const {
    const uint64_t member_of = member_of_.load();
    return member_of == id || (member_of == kUnclaimed && id == proto::kAloneList);
  }
  Status Admit(uint64_t id, bool writes) {
    return member_of_.load() == id ? Status() : AdmitStranger(id, writes);
  }
  Status AdmitFlush(uint64_t id, bool is_store) const;

  // `name` is the request's key.
  Status Apply(proto::ListAction action, uint64_t id, std::string_view name, Duration change);

 private:
  // Values of `member_of_` that are no list's id.
  static constexpr uint64_t kUnclaimed = 4;
  static constexpr uint64_t kNobody = 5;

  Status AdmitStranger(uint64_t id, bool writes);
  Status Refusal() const;
  Status Become(Assignment next);
  void Publish(Assignment next);

  mutable std::mutex mutex_;
  Assignment assignment_;
  Duration change_{0};  // Names the change that has closed it.
  // Lists that a change has ended. A client that stalled while it joined one must not revive it.
  std::set<uint64_t> ended_lists_;
  Save save_;
  std::atomic<uint64_t> member_of_ = kUnclaimed;
};

}  // namespace leasekv::server
