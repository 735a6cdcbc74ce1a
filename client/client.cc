// The public API, in terms of Client::Impl.

#include "leasekv/client.h"

#include <algorithm>
#include <array>

#include "client/cache/local_cache_impl.h"
#include "client/client_impl.h"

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
          .value = item.value};
}

Status RunOne(Client::Impl& impl, Call call, std::optional<Duration> timeout) {
  Deadline deadline = impl.DeadlineFor(timeout);
  impl.Execute({&call, 1}, deadline);
  return std::move(call.status);
}

// A slice at a time, so that a batch of any size takes bounded memory.
template <typename Item, typename MakeCall>
std::vector<Status> RunBatch(Client::Impl& impl, std::span<const Item> items,
                             std::optional<Duration> timeout, MakeCall make_call) {
  constexpr size_t kSlice = 1024;
  Deadline deadline = impl.DeadlineFor(timeout);
  std::vector<Status> statuses;
  statuses.reserve(items.size());
  std::vector<Call> calls;
  calls.reserve(std::min(kSlice, items.size()));
  for (size_t from = 0; from < items.size(); from += kSlice) {
    calls.clear();
    for (const Item& item : items.subspan(from, std::min(kSlice, items.size() - from))) {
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

Status Client::Open(const Options& options, std::string_view address,
                    std::unique_ptr<Client>* client) {
  client->reset();
  LEASEKV_RETURN_IF_ERROR(proto::CheckToken(options.auth_token));
  LEASEKV_RETURN_IF_ERROR(client::CheckTimeout(options.timeout));
  LEASEKV_ASSIGN_OR_RETURN(const HostPort server, ParseHostPort(address, proto::kDefaultPort));
  LocalCache::Impl* cache = options.local_cache ? options.local_cache->impl_.get() : nullptr;
  if (cache != nullptr && cache->inherited()) {
    return Error(Code::kInvalidArgument,
                 "the local cache was made before fork; make one in the child");
  }
  auto impl = std::make_unique<Impl>(options, client::NewNetworkDialer(server, options),
                                     SystemClock(), cache == nullptr ? nullptr : &cache->values());
  Deadline deadline = impl->DeadlineFor(std::nullopt);
  LEASEKV_RETURN_IF_ERROR(impl->Connect(deadline));
  if (cache != nullptr) LEASEKV_RETURN_IF_ERROR(cache->Bind(server, options));
  *client = std::make_unique<Client>(std::move(impl));
  return {};
}

Client::Client(std::unique_ptr<Impl> impl) : impl_(std::move(impl)) {}
Client::~Client() = default;

Status Client::Get(std::string_view key, std::string* value, RecordInfo* info,
                   const CallOptions& options) {
  Status status;
  if (impl_->GetLocal(key, value, info)) return status;
  const Impl::Get get{key, value, info, &status};
  Deadline deadline = impl_->DeadlineFor(options.timeout);
  impl_->Fetch({&get, 1}, deadline);
  return status;
}

Status Client::Exists(std::string_view key, const CallOptions& options) {
  return RunOne(*impl_, {.request = {.op = Op::kExists}, .key = key}, options.timeout);
}

Status Client::Set(std::string_view key, std::string_view value, const WriteOptions& options) {
  return RunOne(*impl_, WriteCall(Op::kSet, {key, value}, options), options.timeout);
}

Status Client::Add(std::string_view key, std::string_view value, const WriteOptions& options) {
  return RunOne(*impl_, WriteCall(Op::kAdd, {key, value}, options), options.timeout);
}

Status Client::CompareAndSet(std::string_view key, std::string_view value, uint64_t version,
                             const WriteOptions& options) {
  return RunOne(*impl_, WriteCall(Op::kCompareAndSet, {key, value}, options, version),
                options.timeout);
}

Status Client::Delete(std::string_view key, const CallOptions& options) {
  return RunOne(*impl_, {.request = {.op = Op::kDelete}, .key = key}, options.timeout);
}

Status Client::Touch(std::string_view key, std::chrono::nanoseconds ttl,
                     const CallOptions& options) {
  return RunOne(*impl_, WriteCall(Op::kTouch, {key, {}}, {.ttl = ttl}), options.timeout);
}

Status Client::Flush(const CallOptions& options) {
  return RunOne(*impl_, {.request = {.op = Op::kFlush}}, options.timeout);
}

void Client::GetBatch(std::span<const std::string_view> keys, std::vector<GetResult>* results,
                      const CallOptions& options) {
  results->resize(keys.size());
  Deadline deadline = impl_->DeadlineFor(options.timeout);
  std::array<Impl::Get, client::Reader::kMaxLookups> gets;
  size_t count = 0;
  for (size_t i = 0; i < keys.size(); ++i) {
    auto& [status, value, info] = (*results)[i];
    status = Status();
    info = {};
    if (!impl_->GetLocal(keys[i], &value, &info)) gets[count++] = {keys[i], &value, &info, &status};
    if (count == gets.size()) impl_->Fetch({gets.data(), std::exchange(count, 0)}, deadline);
  }
  if (count > 0) impl_->Fetch({gets.data(), count}, deadline);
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
  Deadline deadline = impl_->DeadlineFor(options.timeout);
  std::array<Impl::Get, client::Reader::kMaxLookups> gets;
  size_t count = 0;
  for (size_t i = 0; i < items.size(); ++i) {
    auto& [status, size, info] = results[i];
    status = impl_->buffers().CheckCovers(items[i].buffer);
    if (status.ok()) gets[count++] = {items[i].key, {items[i].buffer, &size}, &info, &status};
    if (count == gets.size()) impl_->Fetch({gets.data(), std::exchange(count, 0)}, deadline);
  }
  if (count > 0) impl_->Fetch({gets.data(), count}, deadline);
  return results;
}

Status Client::SetFrom(std::string_view key, std::span<const char> value,
                       const WriteOptions& options) {
  LEASEKV_RETURN_IF_ERROR(impl_->buffers().CheckCovers(value));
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

Status Client::Stats(std::map<std::string, double>* stats, const CallOptions& options) {
  std::string text;
  LEASEKV_RETURN_IF_ERROR(
      RunOne(*impl_, {.request = {.op = Op::kStats}, .reply_value = &text}, options.timeout));
  LEASEKV_ASSIGN_OR_RETURN(*stats, proto::DecodeStats(text));
  return {};
}

Transport Client::transport() const { return impl_->transport(); }
const std::string& Client::transport_reason() const { return impl_->transport_reason(); }
const Counters& Client::counters() const { return impl_->counters(); }

}  // namespace leasekv
