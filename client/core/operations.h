#pragma once

#include "client/core/core.h"

// The calls of the APIs, in terms of the core. A simple one is a Call, and the others are Tasks.
// What they refer to must last until they are done.
namespace leasekv::client {

inline Call KeyCall(proto::Op op, std::string_view key, Destination result = {}) {
  return {.command = {.op = op, .key = key}, .result = result};
}

// `version` is as in proto::Op.
inline Call WriteCall(proto::Op op, KeyValue item, const WriteOptions& options,
                      uint64_t version = 0, Destination result = {}) {
  return {
      .command = {op, options.flags, item.key, item.value, options.ttl, options.lease_for, version},
      .result = result,
      .after = options.after};
}

// The options of a batch's write, given the key of the write before it, if there is one.
inline WriteOptions InBatch(WriteOptions options, std::string_view previous_key) {
  if (options.chain && !previous_key.empty()) options.after = previous_key;
  return options;
}

inline Call IntoBuffer(KeyBuffer item) {
  Call call = KeyCall(proto::Op::kGet, item.key, Destination(item.buffer));
  call.needs_registered_memory = true;
  return call;
}

inline Call FromBuffer(std::string_view key, std::span<const char> value,
                       const WriteOptions& options) {
  Call call = WriteCall(proto::Op::kSet, {key, {value.data(), value.size()}}, options);
  call.needs_registered_memory = true;
  return call;
}

inline Call IntoBuffers(std::string_view key, BufferList<char> buffers) {
  Call call = KeyCall(proto::Op::kGet, key, Destination(buffers));
  call.needs_registered_memory = true;
  return call;
}

inline Call FromBuffers(std::string_view key, BufferList<const char> buffers,
                        const WriteOptions& options) {
  Call call = WriteCall(proto::Op::kSet, {key}, options);
  call.value_parts = buffers;
  call.needs_registered_memory = !buffers.empty();
  return call;
}

inline GetIntoResult IntoResult(const Call& call) {
  return {call.status, call.result.size(), call.info()};
}

// The result of a counter's call.
uint64_t ParseCount(std::string_view text);

// Has a vector make a call where it is to lie, since moving one costs as much again.
template <typename Make>
struct InPlace {
  operator Call() const { return make(number); }

  Make& make;
  size_t number;
};

// Runs `count` calls. `make(i)` gives each, and `take(i, call)` gets it back when it is done.
template <typename Make, typename Take>
Task RunBatch(Job& job, size_t count, Make make, Take take) {
  // Slices bound the memory. But a slice for a server that is down would hold up the others' keys,
  // and a later job could get between two slices.
  const bool in_slices = job.core().context().has_one_server() && job.order == Job::Order::kAny;
  const size_t slice = in_slices ? std::min<size_t>(count, 1024) : count;
  std::vector<Call> calls;
  calls.reserve(slice);
  for (size_t from = 0; from < count; from += slice) {
    calls.clear();
    for (size_t i = from; i < std::min(from + slice, count); ++i)
      calls.emplace_back(InPlace<Make>{make, i});
    (void)co_await job.Run(calls);
    for (size_t i = 0; i < calls.size(); ++i) take(from + i, calls[i]);
  }
  co_return Status();
}

// The gets of a batch that could not be answered at once: their places, and what has been tried.
using UnansweredGets = std::vector<std::pair<size_t, Tried>>;

// The part of RunGets that needs no wait.
template <typename Describe, typename Take>
UnansweredGets GetNow(Job& job, size_t count, Describe& describe, Take& take) {
  UnansweredGets rest;
  bool may_go_on = true;
  std::array<InlineGet, Reader::kMaxLookups> window;
  for (size_t from = 0; from < count; from += window.size()) {
    const std::span gets(window.data(), std::min(window.size(), count - from));
    for (size_t i = 0; i < gets.size(); ++i) {
      const auto [key, result] = describe(from + i);
      gets[i].Reset(key, result);
      may_go_on &= proto::IsValidKeySize(key.size());
    }
    may_go_on =
        may_go_on && (count == gets.size() || !job.deadline().Passed()) && job.core().GetNow(gets);
    for (size_t i = 0; i < gets.size(); ++i) {
      if (gets[i].answered()) {
        take(from + i, Status(gets[i].code), gets[i].result.size(), gets[i].info);
        continue;
      }
      if (rest.empty()) rest.reserve(count - from - i);
      rest.emplace_back(from + i, gets[i].tried);
    }
  }
  return rest;
}

// RunBatch for gets, which need no Call if they need not wait. `describe(i)` gives the key and the
// Destination of each, and `take(i, status, size, info)` gets its outcome.
template <typename Describe, typename Take>
Task RunGets(Job& job, size_t count, Describe describe, Take take) {
  const bool has_tried = job.core().may_get_now();
  const UnansweredGets rest = has_tried ? GetNow(job, count, describe, take) : UnansweredGets();
  if (has_tried && rest.empty()) co_return Status();
  const auto place = [&](size_t i) { return has_tried ? rest[i].first : i; };
  const auto make = [&](size_t i) {
    const auto [key, result] = describe(place(i));
    Call call = KeyCall(proto::Op::kGet, key, result);
    if (has_tried) call.tried = rest[i].second;
    return call;
  };
  const auto take_call = [&](size_t i, Call& call) {
    const RecordInfo info = call.info();
    take(place(i), std::move(call.status), call.result.size(), info);
  };
  co_return co_await RunBatch(job, has_tried ? rest.size() : count, make, take_call);
}

using Keys = std::span<const std::string_view>;

Task RunCall(Job& job, Call& call);
Task PinBuffers(Job& job);

// These are as in Client. The Task of a batch succeeds whatever its keys do.
Task GetBatch(Job& job, Keys keys, std::vector<GetResult>* results);
Task GetBatchInto(Job& job, std::span<const KeyBuffer> items, std::vector<GetIntoResult>* results);
Task GetRowsInto(Job& job, Keys keys, std::span<char> rows, std::vector<GetIntoResult>* results);
Task SetBatch(Job& job, std::span<const KeyValue> items, WriteOptions options,
              std::vector<Status>* results);
Task OnEachKey(Job& job, proto::Op op, Keys keys, std::vector<Status>* results);
Task LongestPrefix(Job& job, Keys keys, Duration lease_for, size_t* count);
Task GetRange(Job& job, std::string_view key, proto::Range range, std::string* value,
              RecordInfo* info);
Task GetTtl(Job& job, std::string_view key, Duration* ttl);

// GetOrLoad, in steps, since each API runs the loader in its own way.
class Load {
 public:
  Load(std::string key, const LoadOptions& options) : key_(std::move(key)), options_(options) {}

  // Ok with the value, or kNotFound if this caller is to load it. It waits while another does.
  Task Claim(Job& job, std::string* value);
  // One of these follows kNotFound. GiveUp may also follow a Claim that was dropped.
  Task Fill(Job& job, std::string_view value) const;
  Task GiveUp(Job& job) const;

 private:
  const std::string key_;
  const LoadOptions options_;
  uint64_t claimant_ = 0;  // Tells the server that a claim which is sent again is the same one.
  uint64_t ticket_ = 0;    // Zero if the server has no room to note the load.
};

// The rest is in admin.cc.

// These have the core take the latest map. The second is for when a server has refused its own.
Task AwaitMap(Job& job);
Task AwaitNextMap(Job& job);
// Gets the map, and shows that some server accepts this client.
Task Connect(Job& job);
Task FlushDatabases(Job& job, proto::Databases databases);
inline Task Flush(Job& job) { return FlushDatabases(job, proto::Databases::All()); }
Task DeletePrefix(Job& job, std::string_view prefix, uint64_t* count);
Task Stats(Job& job, proto::Stats* stats);
Task Leases(Job& job, std::string_view key, proto::Stats* leases);
Task Backup(Job& job, std::string_view name);

// ListKeys, a page at a time.
class KeyListing {
 public:
  // With `needs_still_map`, it fails with kMoved if keys have moved between servers meanwhile.
  explicit KeyListing(std::string prefix, bool needs_still_map = false,
                      proto::Databases databases = proto::Databases::Only(0))
      : prefix_(std::move(prefix)), needs_still_map_(needs_still_map), databases_(databases) {}

  bool done() const { return map_ && server_ == servers_.size(); }

  // Each page has the job's whole timeout. The keys last until the next call.
  Task NextPage(Job& job);
  Keys keys() const { return keys_; }

  // Goes through the pages, until `visit` returns false.
  Task Visit(Job& job, std::function<bool(std::string_view)> visit);

 private:
  const std::string prefix_;
  const bool needs_still_map_;
  const proto::Databases databases_;
  Directory::Map map_;
  std::vector<std::string> servers_;
  size_t server_ = 0;
  uint64_t cursor_ = 0;
  std::string last_key_;
  std::string page_;
  std::vector<std::string_view> keys_;
};

}  // namespace leasekv::client
