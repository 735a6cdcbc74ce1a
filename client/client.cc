// The public calls on keys, in terms of Client::Impl.

#include "leasekv/client.h"

#include <algorithm>
#include <array>
#include <charconv>

#include "client/client_impl.h"
#include "client/load_turn.h"

namespace leasekv {
namespace {

using client::Call;
using proto::Op;

Call WriteCall(Op op, KeyValue item, const WriteOptions& options, uint64_t version = 0) {
  return {.request = {.op = op,
                      .flags = options.flags,
                      .ttl_ns = options.ttl.count(),
                      .version = version},
          .key = item.key,
          .value = item.value,
          .lease_for = options.lease_for};
}

Status Count(Client::Impl& impl, Op op, std::string_view key, uint64_t amount, uint64_t* count,
             const CallOptions& options) {
  std::string text;
  LEASEKV_RETURN_IF_ERROR(
      impl.RunOne({.request = {.op = op, .version = amount}, .key = key, .reply_value = &text},
                  options.timeout));
  if (count != nullptr) std::from_chars(text.data(), text.data() + text.size(), *count);
  return {};
}

// How many keys at the front are present, and are promised for `lease_for`.
Result<size_t> CountPresent(Client::Impl& impl, std::span<const std::string_view> keys,
                            Duration lease_for, Deadline& deadline) {
  std::vector<Call> calls;
  for (const std::string_view key : keys)
    calls.push_back({.request = {.op = Op::kExists}, .key = key, .lease_for = lease_for});
  impl.Execute(calls, deadline);
  const auto end =
      std::find_if(calls.begin(), calls.end(), [](const Call& call) { return !call.status.ok(); });
  if (end != calls.end() && !end->status.IsNotFound() && end->status.code() != Code::kNotLeased)
    return end->status;
  return static_cast<size_t>(end - calls.begin());
}

// Gathers GETs into the windows that Impl::Fetch takes.
class GetWindow {
 public:
  GetWindow(Client::Impl& impl, const CallOptions& options)
      : impl_(impl), deadline_(impl.DeadlineFor(options.timeout)) {}

  void Add(const client::Get& get) {
    gets_[count_++] = get;
    if (count_ == gets_.size()) Fetch();
  }
  void Finish() {
    Fetch();
    impl_.FinishFetches(deadline_);
  }

 private:
  void Fetch() {
    if (count_ > 0) impl_.Fetch({gets_.data(), std::exchange(count_, 0)}, deadline_);
  }
  Client::Impl& impl_;
  Deadline deadline_;
  std::array<client::Get, client::Reader::kMaxLookups> gets_;
  size_t count_ = 0;
};

// A slice at a time, so that a batch of any size takes bounded memory. With many servers it goes
// whole, or one that is down would hold up the others' keys.
template <typename Item, typename MakeCall>
std::vector<Status> RunBatch(Client::Impl& impl, std::span<const Item> items,
                             std::optional<Duration> timeout, MakeCall make_call) {
  const size_t slice = impl.has_many_servers() ? items.size() : 1024;
  Deadline deadline = impl.DeadlineFor(timeout);
  std::vector<Status> statuses;
  statuses.reserve(items.size());
  std::vector<Call> calls;
  calls.reserve(std::min(slice, items.size()));
  for (size_t from = 0; from < items.size(); from += slice) {
    calls.clear();
    for (const Item& item : items.subspan(from, std::min(slice, items.size() - from))) {
      calls.push_back(make_call(item));
    }
    impl.Execute(calls, deadline);
    for (const Call& call : calls) statuses.push_back(call.status);
    const auto unknown = [](const Call& call) {
      return call.status.code() == Code::kUnknownOutcome;
    };
    if (std::any_of(calls.begin(), calls.end(), unknown)) {
      statuses.resize(items.size(), client::SkippedAfterUnknown());
      break;
    }
  }
  return statuses;
}

}  // namespace

Client::Client(std::unique_ptr<Impl> impl) : impl_(std::move(impl)) {}
Client::~Client() = default;

Status Client::Get(std::string_view key, std::string* value, RecordInfo* info,
                   const CallOptions& options) {
  Status status;
  if (impl_->GetLocal(key, value, info)) return status;
  const client::Get get{key, value, info, &status};
  Deadline deadline = impl_->DeadlineFor(options.timeout);
  impl_->Fetch({&get, 1}, deadline);
  impl_->FinishFetches(deadline);
  return status;
}

Status Client::GetOrLoad(std::string_view key, const Loader& loader, std::string* value,
                         const LoadOptions& options) {
  if (!loader) return Error(Code::kInvalidArgument, "GetOrLoad needs a loader");
  client::LoadTurn turn(key, options);
  Status status = turn.Ask(*this, value);
  for (; status.code() == Code::kAlreadyExists; status = turn.Ask(*this, value))
    impl_->clock().SleepFor(turn.pause());
  if (!status.IsNotFound()) return status;
  try {
    status = loader(value);
  } catch (...) {
    turn.GiveUp(*this);
    throw;
  }
  if (status.ok()) return turn.Fill(*this, *value);
  value->clear();
  turn.GiveUp(*this);
  return status;
}

Status Client::Exists(std::string_view key, const CallOptions& options) {
  return impl_->RunOne({.request = {.op = Op::kExists}, .key = key}, options.timeout);
}

Status Client::Set(std::string_view key, std::string_view value, const WriteOptions& options) {
  return impl_->RunOne(WriteCall(Op::kSet, {key, value}, options), options.timeout);
}

Status Client::Add(std::string_view key, std::string_view value, const WriteOptions& options) {
  return impl_->RunOne(WriteCall(Op::kAdd, {key, value}, options), options.timeout);
}

Status Client::CompareAndSet(std::string_view key, std::string_view value, uint64_t version,
                             const WriteOptions& options) {
  return impl_->RunOne(WriteCall(Op::kCompareAndSet, {key, value}, options, version),
                       options.timeout);
}

Status Client::Delete(std::string_view key, const CallOptions& options) {
  return impl_->RunOne({.request = {.op = Op::kDelete}, .key = key}, options.timeout);
}

Status Client::Touch(std::string_view key, std::chrono::nanoseconds ttl,
                     const CallOptions& options) {
  return impl_->RunOne(WriteCall(Op::kTouch, {key, {}}, {.ttl = ttl}), options.timeout);
}

Status Client::GetAndTouch(std::string_view key, std::chrono::nanoseconds ttl, std::string* value,
                           RecordInfo* info, const CallOptions& options) {
  Call call = WriteCall(Op::kGetAndTouch, {key, {}}, {.ttl = ttl});
  call.reply_value = value;
  proto::Reply reply;
  Status status = impl_->RunOne(std::move(call), options.timeout, &reply);
  if (!status.ok()) value->clear();
  if (status.ok() && info != nullptr) *info = {reply.version, reply.flags};
  return status;
}

Status Client::Append(std::string_view key, std::string_view tail, const CallOptions& options) {
  return impl_->RunOne(WriteCall(Op::kAppend, {key, tail}, {}), options.timeout);
}

Status Client::Prepend(std::string_view key, std::string_view head, const CallOptions& options) {
  return impl_->RunOne(WriteCall(Op::kPrepend, {key, head}, {}), options.timeout);
}

Status Client::Increment(std::string_view key, uint64_t amount, uint64_t* count,
                         const CallOptions& options) {
  return Count(*impl_, Op::kIncrement, key, amount, count, options);
}

Status Client::Decrement(std::string_view key, uint64_t amount, uint64_t* count,
                         const CallOptions& options) {
  return Count(*impl_, Op::kDecrement, key, amount, count, options);
}

Status Client::Flush(const CallOptions& options) { return impl_->Flush(options.timeout); }

void Client::GetBatch(std::span<const std::string_view> keys, std::vector<GetResult>* results,
                      const CallOptions& options) {
  results->resize(keys.size());
  GetWindow window(*impl_, options);
  for (size_t i = 0; i < keys.size(); ++i) {
    auto& [status, value, info] = (*results)[i];
    status = Status();
    info = {};
    if (!impl_->GetLocal(keys[i], &value, &info)) window.Add({keys[i], &value, &info, &status});
  }
  window.Finish();
}

Status Client::RegisterBuffer(std::span<char> buffer) { return impl_->Register(buffer); }
Status Client::UnregisterBuffer(std::span<char> buffer) { return impl_->Unregister(buffer); }

GetIntoResult Client::GetInto(std::string_view key, std::span<char> buffer,
                              const CallOptions& options) {
  const KeyBuffer item{key, buffer};
  return std::move(GetBatchInto({&item, 1}, options)[0]);
}

std::vector<GetIntoResult> Client::GetBatchInto(std::span<const KeyBuffer> items,
                                                const CallOptions& options) {
  std::vector<GetIntoResult> results(items.size());
  GetWindow window(*impl_, options);
  for (size_t i = 0; i < items.size(); ++i) {
    auto& [status, size, info] = results[i];
    status = impl_->context().buffers.CheckCovers(items[i].buffer);
    if (status.ok()) window.Add({items[i].key, {items[i].buffer, &size}, &info, &status});
  }
  window.Finish();
  return results;
}

Status Client::SetFrom(std::string_view key, std::span<const char> value,
                       const WriteOptions& options) {
  LEASEKV_RETURN_IF_ERROR(impl_->context().buffers.CheckCovers(value));
  return Set(key, {value.data(), value.size()}, options);
}

std::vector<Status> Client::ExistsBatch(std::span<const std::string_view> keys,
                                        const CallOptions& options) {
  return RunBatch(*impl_, keys, options.timeout, [](std::string_view key) {
    return Call{.request = {.op = Op::kExists}, .key = key};
  });
}

std::vector<Status> Client::SetBatch(std::span<const KeyValue> items, const WriteOptions& options) {
  return RunBatch(*impl_, items, options.timeout,
                  [&](KeyValue item) { return WriteCall(Op::kSet, item, options); });
}

// A key is promised only once those before it are known to be present.
Status Client::LongestPrefix(std::span<const std::string_view> keys, size_t* count,
                             const PrefixOptions& options) {
  constexpr size_t kSlice = 512;
  *count = 0;
  LEASEKV_RETURN_IF_ERROR(proto::CheckLeaseFor(options.lease_for));
  Deadline deadline = impl_->DeadlineFor(options.timeout);
  while (*count < keys.size()) {
    const auto slice = keys.subspan(*count, std::min(kSlice, keys.size() - *count));
    LEASEKV_ASSIGN_OR_RETURN(size_t present, CountPresent(*impl_, slice, 0ns, deadline));
    if (options.lease_for > 0ns) {
      LEASEKV_ASSIGN_OR_RETURN(
          present, CountPresent(*impl_, slice.first(present), options.lease_for, deadline));
    }
    *count += present;
    if (present < slice.size()) break;
  }
  return {};
}

Transport Client::transport() const { return impl_->context().transport; }
const std::string& Client::transport_reason() const { return impl_->context().transport_reason; }
const Counters& Client::counters() const { return impl_->context().counters; }

}  // namespace leasekv
