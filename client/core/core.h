#pragma once

#include <deque>
#include <list>
#include <unordered_map>

#include "client/core/job.h"
#include "client/core/key_order.h"
#include "client/core/peer.h"

namespace leasekv::client {

// Runs any number of jobs at once: it routes their calls, decides what is tried again, and ends
// each at its deadline. Every API is a face on this. One thread at a time may use it.
//
// A read that loses its connection is sent again, and so is any call that a server has turned away.
// A write that was sent and not answered never is, and its job then sends no later write, since the
// two could swap places.
class Core {
 public:
  enum class Mode {
    kBlocking,  // For one job at a time, which is run by Finish.
    kEvents,    // Nothing waits. An event loop calls Poll, and takes the jobs that are done.
  };

  Core(Context& context, Mode mode, ChannelWatcher* watcher = nullptr);

  // A job must stay in place until it is done or dropped.
  void Start(Job& job, std::span<Call> calls);
  void Start(Job& job, Task task);
  // Ends a job at once, and never resumes its task. A write that was sent may still take effect.
  void Drop(Job& job);

  // Does a bounded amount of work. Returns whether there was any, and so may be more.
  bool Poll();
  void Finish(Job& job);

  Job* TakeDone() { return done_.PopFront(); }
  // To sleep: Arm, Poll once more, and wait for a channel's event or for next_timer.
  void Arm();
  Instant next_timer() const { return timers_.empty() ? Instant::max() : timers_.begin()->first; }

  // A shortcut for gets of valid keys that one server has, as in Peer::GetNow. It is for a blocking
  // core, where nothing else is under way.
  bool GetNow(std::span<InlineGet> gets) {
    if (mode_ != Mode::kBlocking || !directory_ || directory_->version() != map_version_ ||
        must_join_list_)
      return false;
    Peer* const peer = OwnerOf(gets.front().key);
    return peer != nullptr && peer->GetNow(gets);
  }

  // Whether that is worth trying for a batch.
  bool may_get_now() const {
    return has_one_server_ && (has_cache_ || (!members_.empty() && members_[0]->reads_at_once()));
  }

  // Brings the connections into line with the context's buffers, as each step does anyway.
  Status PinBuffers();

  Context& context() const { return shared_.context; }
  // Null until a call has been routed.
  const Directory::Map& map() const { return shared_.map; }
  bool HasCallsBefore(const Job& by_prefix) const { return key_order_.HasCallsBefore(by_prefix); }
  void SuspectMap() { directory_->OnDelay(Duration::max()); }

 private:
  friend class Job;

  // Stands in for the calls that a job has sent and no longer waits for. So they keep their places
  // in the order, and a connection that does not answer them is found to be dead.
  struct Remnant : Job {
    using Job::Job;
    std::deque<std::string> keys;
    std::vector<Call> calls;
  };

  // core.cc: jobs, their order and their timers.
  void Submit(Job& job, std::span<Call> calls, Duration limit);
  void Admit(Job& job);
  void LeaveTurn(Job& job);
  void Complete(Call& call, Status status);
  void EndStep(Job& job);
  void Resume(Job& job);
  void MarkDone(Job& job);
  bool Advance();
  bool RunTimers();
  void Schedule(Job& job, Instant now);
  void Expire(Job& job, bool timed_out);
  void LeaveRemnant(Job& job);

  // routing.cc: the map, and where a call goes next.
  void BeginRound(Job* job);
  void TakeNewMap();
  Peer& PeerAt(const std::string& address, int lane);
  Peer* OwnerOf(std::string_view key) const {
    const uint16_t owner = has_one_server_ ? 0 : owners_[map()->PlaceOf(key)];
    return owner == cluster::ShardMap::kNobody ? nullptr : members_[owner];
  }
  Peer* Route(const Call& call);
  Peer* SpreadOverRails(const Call& call, Peer& usual);
  void Dispatch(Call& call);
  bool Connect(Peer& peer, const Call& call);
  void AwaitList(Call& call);
  void Retry(Call& call, Status why);
  void OnFailure(Call& call, const Status& why);
  void SettleReturned();
  Status WhyLate(const Call& call, const Peer* sent_to);
  void CloseRetired();

  const Mode mode_;
  const bool has_one_server_;
  const bool has_cache_;
  Clock& clock_;
  Peer::Shared shared_;

  IntrusiveList<Job> unscheduled_;  // They wait, and their timers are missing or too late.
  IntrusiveList<Job> ready_;        // Their tasks can go on.
  IntrusiveList<Job> done_;
  std::pmr::unsynchronized_pool_resource timer_memory_;
  Job::Timers timers_{&timer_memory_};
  Instant timers_run_at_;
  TurnQueue<Job> job_turns_;
  CallList granted_;  // Their turns may have come.
  KeyOrder key_order_{has_one_server_, granted_};
  std::list<Remnant> remnants_;
  bool has_done_remnants_ = false;

  std::shared_ptr<Directory> directory_;
  std::shared_ptr<Directory> opened_;  // By an attempt of `opening_`.
  std::optional<Attempts> opening_;
  uint64_t map_version_ = 0;
  uint64_t round_ = 0;
  std::vector<uint16_t> owners_;  // The map's, packed for the CPU's cache.
  std::vector<Peer*> members_;
  std::map<std::pair<std::string, int>, std::unique_ptr<Peer>> peers_;  // As PeerAt names them.
  IntrusiveList<Peer> active_;
  // Those that have left the map, and when their calls are given up.
  std::vector<std::pair<std::unique_ptr<Peer>, Instant>> retired_;

  bool must_join_list_ = false;  // Before any key is used: at first, and after a refusal.
  Status join_failure_;
  Instant join_ended_at_ = Instant::min();
  std::optional<Job> join_;
};

}  // namespace leasekv::client
