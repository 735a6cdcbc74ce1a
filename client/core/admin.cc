// The calls that are about servers, or about all of their keys.

#include "client/core/operations.h"

namespace leasekv::client {
namespace {

std::vector<Call> ToEach(const std::vector<std::string>& servers, const proto::Command& command) {
  std::vector<Call> calls;
  calls.reserve(servers.size());
  for (const std::string& server : servers)
    calls.push_back({.command = command, .server = &server});
  return calls;
}

Status Decode(std::string_view text, proto::Stats* stats) {
  LEASEKV_ASSIGN_OR_RETURN(*stats, proto::DecodeStats(text));
  return {};
}

void AddUp(const proto::Stats& own, proto::Stats& total) {
  for (const auto& [name, value] : own) {
    const auto [sum, is_first] = total.try_emplace(name, value);
    const bool adds_up = name != "lease_term_s" && name != "uptime_s" &&
                         name != "assured_value_bytes" && name != "disk_writable";
    if (!is_first) sum->second = adds_up ? sum->second + value : std::min(sum->second, value);
  }
}

}  // namespace

Task AwaitMap(Job& job) {
  Call call;
  co_return co_await job.Run(call);
}

Task AwaitNextMap(Job& job) {
  job.core().SuspectMap();
  (void)co_await job.Sleep(Deadline::kCancelInterval);
  co_return co_await AwaitMap(job);
}

Task Connect(Job& job) {
  Call map_call{.fails_fast = true};
  LEASEKV_CO_RETURN_IF_ERROR(co_await job.Run(map_call));
  const std::vector<std::string> servers = job.core().map()->Addresses();
  const uint64_t first = job.clock().Now().time_since_epoch() / 1us;  // So that clients spread out.
  Status first_failure;
  for (size_t i = 0; i < servers.size(); ++i) {
    Call call{.server = &servers[(first + i) % servers.size()], .fails_fast = true};
    const Duration share = job.deadline().Remaining() / std::min<int64_t>(servers.size() - i, 4);
    if ((co_await job.Run(call, share)).ok()) co_return Status();
    if (first_failure.ok()) first_failure = call.status;
  }
  co_return first_failure.code() == proto::kMoved ? Status() : first_failure;
}

// It counts only if every member has done it under one map.
Task FlushDatabases(Job& job, proto::Databases databases) {
  if (job.order == Job::Order::kByKey) job.order = Job::Order::kAlone;
  LEASEKV_CO_RETURN_IF_ERROR(co_await AwaitMap(job));
  bool touched = false;
  proto::Modifiers modifiers{.map_epoch = -1, .databases = databases.bits()};
  std::vector<std::string> servers;  // Those that have not flushed at that epoch.
  while (true) {
    if (const Directory::Map& map = job.core().map(); map->epoch != modifiers.map_epoch) {
      modifiers.map_epoch = map->epoch;
      servers = map->Addresses();
    }
    std::vector<Call> calls = ToEach(servers, {.op = proto::Op::kFlush, .modifiers = &modifiers});
    Status failure = co_await job.Run(calls);
    if (calls.empty()) failure = Error(Code::kUnavailable, "the cluster has no member");
    if (failure.ok() || job.core().context().has_one_server()) co_return failure;
    std::vector<std::string> rest;
    for (const Call& call : calls) {
      const Code code = call.status.code();
      touched |= code == Code::kOk || code == Code::kUnknownOutcome || code == proto::kMoved;
      if (code != Code::kOk) rest.push_back(*call.server);
    }
    servers = std::move(rest);
    const bool is_transient =
        failure.code() == proto::kMoved || job.core().map()->epoch != modifiers.map_epoch;
    if (!is_transient || job.deadline().Passed()) {
      co_return touched
          ? Error(Code::kUnknownOutcome, "not every server has been flushed: ", failure.message())
          : failure;
    }
    (void)co_await AwaitNextMap(job);
  }
}

// A key that moves from a member that is still to be listed to one that has been would be missed,
// so it starts again if the map changes.
Task DeletePrefix(Job& job, std::string_view prefix, uint64_t* count) {
  *count = 0;
  if (prefix.empty())
    co_return Error(Code::kInvalidArgument, "the prefix is empty; to delete every key, flush");
  if (job.order == Job::Order::kByKey) job.order = Job::Order::kByPrefix;
  job.prefix = prefix;
  LEASEKV_CO_RETURN_IF_ERROR(co_await AwaitMap(job));
  while (job.core().HasCallsBefore(job)) {
    if (job.deadline().Passed()) co_return proto::NoAnswer(job.deadline());
    (void)co_await job.Sleep(1ms);
  }
  const Duration timeout = job.deadline().timeout();
  std::optional<KeyListing> listing(std::in_place, std::string(prefix), /*needs_still_map=*/true);
  for (Deadline patience(job.clock(), timeout); !listing->done();) {
    const Status listed = co_await listing->NextPage(job);
    if (listed.code() == proto::kMoved) {
      if (patience.Passed())
        co_return Error(Code::kUnavailable, listed.message(),
                        "; some keys may be left, so try again");
      (void)co_await AwaitNextMap(job);
      listing.emplace(std::string(prefix), /*needs_still_map=*/true);
      continue;
    }
    LEASEKV_CO_RETURN_IF_ERROR(listed);
    std::vector<Status> statuses;
    (void)co_await OnEachKey(job, proto::Op::kDelete, listing->keys(), &statuses);
    *count += std::ranges::count_if(statuses, &Status::ok);
    for (const Status& status : statuses) {
      if (!status.ok() && !status.IsNotFound()) co_return status;
    }
  }
  co_return Status();
}

Task Stats(Job& job, proto::Stats* stats) {
  LEASEKV_CO_RETURN_IF_ERROR(co_await AwaitMap(job));
  const std::vector<std::string> servers = job.core().map()->Addresses();
  std::vector<Call> calls = ToEach(servers, {.op = proto::Op::kStats});
  std::vector<std::string> texts(calls.size());
  for (size_t i = 0; i < calls.size(); ++i) calls[i].result = &texts[i];
  (void)co_await job.Run(calls);
  const bool has_many = !job.core().context().has_one_server();
  proto::Stats total;
  for (size_t i = 0; i < calls.size(); ++i) {
    if (calls[i].status.code() == proto::kMoved) continue;  // It has dropped out of its cluster.
    LEASEKV_CO_RETURN_IF_ERROR(calls[i].status);
    proto::Stats own;
    LEASEKV_CO_RETURN_IF_ERROR(Decode(texts[i], &own));
    if (has_many) own["servers"] = 1;
    AddUp(own, total);
  }
  if (total.empty() && has_many)
    co_return Error(Code::kUnavailable, "every server has dropped out; try again");
  *stats = std::move(total);
  co_return Status();
}

Task Leases(Job& job, std::string_view key, proto::Stats* leases) {
  std::string text;
  Call call = KeyCall(proto::Op::kLeases, key, &text);
  LEASEKV_CO_RETURN_IF_ERROR(co_await job.Run(call));
  co_return Decode(text, leases);
}

Task Backup(Job& job, std::string_view name) {
  if (!job.core().context().has_one_server()) {
    co_return Error(Code::kInvalidArgument,
                    "a backup is of one server with --data_dir, which no member of a cluster has; "
                    "for a list, give each address in turn");
  }
  Call call = KeyCall(proto::Op::kBackup, name);
  co_return co_await job.Run(call);
}

Task KeyListing::Visit(Job& job, std::function<bool(std::string_view)> visit) {
  do {
    LEASEKV_CO_RETURN_IF_ERROR(co_await NextPage(job));
  } while (std::ranges::all_of(keys_, std::cref(visit)) && !done());
  co_return Status();
}

Task KeyListing::NextPage(Job& job) {
  keys_.clear();
  job.Restart(job.deadline().timeout());
  if (job.IsCancelled()) co_return Error(Code::kDeadlineExceeded, "the call was cancelled");
  if (!map_) {
    LEASEKV_CO_RETURN_IF_ERROR(co_await AwaitMap(job));
    map_ = job.core().map();
    servers_ = map_->Addresses();
    if (done()) co_return Status();
  }
  const proto::Modifiers modifiers{.map_epoch = needs_still_map_ ? map_->epoch : 0,
                                   .databases = databases_.bits()};
  Call call{.command = {.op = proto::Op::kListKeys,
                        .key = prefix_,
                        .value = last_key_,
                        .version = cursor_,
                        .modifiers = &modifiers},
            .result = &page_,
            .server = &servers_[server_]};
  const Status listed = co_await job.Run(call);
  const bool has_dropped_out = listed.code() == proto::kMoved && !needs_still_map_;
  if (!listed.ok() && !has_dropped_out) co_return listed;
  for (std::string_view rest = page_; const auto size = Take<uint16_t>(rest);)
    rest.remove_prefix(keys_.emplace_back(rest.substr(0, *size)).size());
  if (!keys_.empty()) last_key_ = keys_.back().substr(0, proto::kMaxKeyBytes);
  cursor_ = has_dropped_out ? 0 : call.reply.version;
  if (cursor_ == 0) {
    ++server_;
    last_key_.clear();
  }
  co_return Status();
}

}  // namespace leasekv::client
