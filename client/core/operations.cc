// The calls on keys.

#include "client/core/operations.h"

#include <charconv>

#include "common/secret.h"

namespace leasekv::client {
namespace {

using proto::Op;

// How many keys at the front are present, and are promised for `lease_for`.
Task CountPresent(Job& job, Keys keys, Duration lease_for, size_t* count) {
  std::vector<Call> calls;
  calls.reserve(keys.size());
  for (const std::string_view key : keys)
    calls.emplace_back(WriteCall(Op::kExists, {key}, {.lease_for = lease_for})).is_probe =
        lease_for == 0ns;
  const Status first = co_await job.Run(calls);
  *count = std::ranges::find_if(calls, [](const Call& call) { return !call.status.ok(); }) -
           calls.begin();
  co_return first.IsNotFound() || first.code() == Code::kNotLeased ? Status() : first;
}

auto KeepStatusIn(std::vector<Status>* results, size_t count) {
  results->resize(count);
  return [results](size_t i, Call& call) { (*results)[i] = std::move(call.status); };
}

}  // namespace

uint64_t ParseCount(std::string_view text) {
  uint64_t count = 0;
  std::from_chars(text.begin(), text.end(), count);
  return count;
}

Task RunCall(Job& job, Call& call) { co_return co_await job.Run(call); }

Task PinBuffers(Job& job) { co_return job.core().PinBuffers(); }

Task GetBatch(Job& job, Keys keys, std::vector<GetResult>* results) {
  results->resize(keys.size());
  return RunGets(
      job, keys.size(), [=](size_t i) { return std::pair(keys[i], &(*results)[i].value); },
      [=](size_t i, Status status, size_t /*size*/, RecordInfo info) {
        (*results)[i].status = std::move(status);
        (*results)[i].info = info;
      });
}

Task GetBatchInto(Job& job, std::span<const KeyBuffer> items, std::vector<GetIntoResult>* results) {
  results->resize(items.size());
  return RunBatch(
      job, items.size(), [=](size_t i) { return IntoBuffer(items[i]); },
      [=](size_t i, const Call& call) { (*results)[i] = IntoResult(call); });
}

Task GetRowsInto(Job& job, Keys keys, std::span<char> rows, std::vector<GetIntoResult>* results) {
  const size_t row_bytes = rows.size() / std::max<size_t>(keys.size(), 1);
  if (row_bytes * keys.size() != rows.size() && !keys.empty()) {
    results->assign(keys.size(), {Error(Code::kInvalidArgument, rows.size(), " bytes do not make ",
                                        keys.size(), " equal rows; give one row for each key")});
    co_return Status();
  }
  std::vector<KeyBuffer> items(keys.size());
  for (size_t i = 0; i < keys.size(); ++i)
    items[i] = {keys[i], rows.subspan(i * row_bytes, row_bytes)};
  co_return co_await GetBatchInto(job, items, results);
}

Task SetBatch(Job& job, std::span<const KeyValue> items, WriteOptions options,
              std::vector<Status>* results) {
  return RunBatch(
      job, items.size(),
      [=](size_t i) {
        return WriteCall(Op::kSet, items[i], InBatch(options, i > 0 ? items[i - 1].key : ""));
      },
      KeepStatusIn(results, items.size()));
}

Task OnEachKey(Job& job, Op op, Keys keys, std::vector<Status>* results) {
  return RunBatch(
      job, keys.size(), [=](size_t i) { return KeyCall(op, keys[i]); },
      KeepStatusIn(results, keys.size()));
}

// A key is promised only once those before it are known to be present.
Task LongestPrefix(Job& job, Keys keys, Duration lease_for, size_t* count) {
  constexpr size_t kSlice = 512;
  *count = 0;
  LEASEKV_CO_RETURN_IF_ERROR(proto::CheckLeaseFor(lease_for));
  while (*count < keys.size()) {
    const Keys slice = keys.subspan(*count, std::min(kSlice, keys.size() - *count));
    size_t present = 0;
    LEASEKV_CO_RETURN_IF_ERROR(co_await CountPresent(job, slice, 0ns, &present));
    if (lease_for > 0ns)
      LEASEKV_CO_RETURN_IF_ERROR(
          co_await CountPresent(job, slice.first(present), lease_for, &present));
    *count += present;
    if (present < slice.size()) break;
  }
  co_return Status();
}

Task GetRange(Job& job, std::string_view key, proto::Range range, std::string* value,
              RecordInfo* info) {
  const proto::Modifiers modifiers{
      .switches = proto::kRange,
      .size_limit = range.length > proto::kMaxReplyBody ? kAnySize.size_limit : 0,
      .range_offset = range.offset,
      .range_length = range.length};
  Call call{.command = {.op = Op::kGet, .key = key, .modifiers = &modifiers}, .result = value};
  const Status status = co_await job.Run(call);
  if (info != nullptr) *info = call.info();
  co_return status;
}

Task GetTtl(Job& job, std::string_view key, Duration* ttl) {
  static constexpr proto::Modifiers kDescribed{.switches = proto::kDescribe};
  proto::Details details;
  Call call{.command = {.op = Op::kExists, .key = key, .modifiers = &kDescribed},
            .details = &details};
  LEASEKV_CO_RETURN_IF_ERROR(co_await job.Run(call));
  *ttl = details.ttl;
  co_return Status();
}

// Asking again costs the server less than holding the request, and adds an eighth to the wait.
Task Load::Claim(Job& job, std::string* value) {
  value->clear();
  LEASEKV_CO_RETURN_IF_ERROR(proto::CheckTtl(options_.ttl));
  LEASEKV_CO_RETURN_IF_ERROR(proto::CheckLoadLimit(options_.load_limit));
  Call get = KeyCall(Op::kGet, key_, value);
  if (!(co_await job.Run(get)).IsNotFound()) co_return get.status;
  const Result<uint64_t> claimant = RandomSecret<uint64_t>();
  LEASEKV_CO_RETURN_IF_ERROR(claimant.status());
  claimant_ = *claimant;

  const Duration timeout = job.deadline().timeout();
  for (const Instant start = job.clock().Now();;) {
    job.Restart(timeout);
    Call claim = WriteCall(Op::kClaimFill, {key_}, {.ttl = options_.load_limit}, claimant_, value);
    const Status status = co_await job.Run(claim);
    ticket_ = status.IsNotFound() ? claim.reply.version : 0;
    if (status.code() != Code::kAlreadyExists) co_return status;
    const Duration waited = job.clock().Now() - start;
    if (job.IsCancelled()) co_return Error(Code::kDeadlineExceeded, "the call was cancelled");
    if (waited - 2 * options_.load_limit >= timeout) {
      co_return Error(Code::kDeadlineExceeded, "other callers have been loading the key for ",
                      FormatDuration(waited),
                      " with no result; check their loaders, or raise load_limit");
    }
    const Duration pause = std::clamp<Duration>(waited / 8, 200us, Deadline::kCancelInterval);
    (void)co_await job.Sleep(pause);
  }
}

Task Load::Fill(Job& job, std::string_view value) const {
  if (ticket_ == 0) co_return Status();
  Call fill = WriteCall(Op::kFill, {key_, value}, {options_.ttl, options_.flags}, ticket_);
  const Code code = (co_await job.Run(fill)).code();
  const bool lost_race = code == Code::kVersionMismatch || code == Code::kAlreadyExists;
  co_return lost_race ? Status() : fill.status;
}

// If this fails, the load limit does the same.
Task Load::GiveUp(Job& job) const {
  Call drop = WriteCall(Op::kDropFill, {key_}, {}, claimant_);
  if (claimant_ != 0) (void)co_await job.Run(drop);
  co_return Status();
}

}  // namespace leasekv::client
