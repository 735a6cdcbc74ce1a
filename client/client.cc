// The blocking API.

#include "client/client_impl.h"
#include "client/core/atomic_batch.h"
#include "client/open.h"

namespace leasekv {
namespace {

using client::Call;
using client::Job;
using client::KeyCall;
using client::WriteCall;
using proto::Op;

Status Run(Client::Impl& impl, Call call, std::optional<Duration> timeout) {
  return impl.Run(call, timeout);
}

Status Count(Client::Impl& impl, Op op, std::string_view key, uint64_t amount, uint64_t* count,
             const CallOptions& options) {
  std::string text;
  LEASEKV_RETURN_IF_ERROR(Run(impl, WriteCall(op, {key}, {}, amount, &text), options.timeout));
  if (count != nullptr) *count = client::ParseCount(text);
  return {};
}

// A batch as a whole fails only if it could not be run at all.
template <typename Outcome, typename Work>
void RunBatch(Client::Impl& impl, std::optional<Duration> timeout, size_t count,
              std::vector<Outcome>& results, const Work& work) {
  if (const Status failure = impl.Run(timeout, std::cref(work)); !failure.ok())
    results.assign(count, Outcome{failure});
}

std::vector<Status> OnEachKey(Client::Impl& impl, Op op, client::Keys keys,
                              const CallOptions& options) {
  std::vector<Status> results;
  RunBatch(impl, options.timeout, keys.size(), results,
           [&](Job& job) { return client::OnEachKey(job, op, keys, &results); });
  return results;
}

}  // namespace

Status Client::Open(const Options& options, std::string_view address,
                    std::unique_ptr<Client>* client) {
  client->reset();
  LEASEKV_ASSIGN_OR_RETURN(client::Environment environment,
                           client::NetworkEnvironment(address, options));
  auto impl = std::make_unique<Impl>(options, std::move(environment));
  LEASEKV_RETURN_IF_ERROR(impl->Run(std::nullopt, client::Connect));
  *client = std::make_unique<Client>(std::move(impl));
  return {};
}

Client::Client(std::unique_ptr<Impl> impl) : impl_(std::move(impl)) {}
Client::~Client() = default;

Status Client::Get(std::string_view key, std::string* value, RecordInfo* info,
                   const CallOptions& options) {
  return impl_->Get(key, value, info, options.timeout);
}

Status Client::GetOrLoad(std::string_view key, const Loader& loader, std::string* value,
                         const LoadOptions& options) {
  if (!loader) return Error(Code::kInvalidArgument, "GetOrLoad needs a loader");
  client::Load load(std::string(key), options);
  const auto give_up = [&] {
    (void)impl_->Run(options.timeout, [&](Job& job) { return load.GiveUp(job); });
  };
  Status status = impl_->Run(options.timeout, [&](Job& job) { return load.Claim(job, value); });
  if (!status.IsNotFound()) return status;
  try {
    status = loader(value);
  } catch (...) {
    give_up();
    throw;
  }
  if (status.ok())
    return impl_->Run(options.timeout, [&](Job& job) { return load.Fill(job, *value); });
  value->clear();
  give_up();
  return status;
}

Status Client::GetRange(std::string_view key, uint64_t offset, uint64_t length, std::string* value,
                        RecordInfo* info, const CallOptions& options) {
  return impl_->Run(options.timeout, [&](Job& job) {
    return client::GetRange(job, key, {offset, length}, value, info);
  });
}

Status Client::Exists(std::string_view key, const CallOptions& options) {
  return Run(*impl_, KeyCall(Op::kExists, key), options.timeout);
}

Status Client::Set(std::string_view key, std::string_view value, const WriteOptions& options) {
  return Run(*impl_, WriteCall(Op::kSet, {key, value}, options), options.timeout);
}

Status Client::Add(std::string_view key, std::string_view value, const WriteOptions& options) {
  return Run(*impl_, WriteCall(Op::kAdd, {key, value}, options), options.timeout);
}

Status Client::CompareAndSet(std::string_view key, std::string_view value, uint64_t version,
                             const WriteOptions& options) {
  return Run(*impl_, WriteCall(Op::kCompareAndSet, {key, value}, options, version),
             options.timeout);
}

Status Client::Delete(std::string_view key, const CallOptions& options) {
  return Run(*impl_, KeyCall(Op::kDelete, key), options.timeout);
}

Status Client::Touch(std::string_view key, Duration ttl, const CallOptions& options) {
  return Run(*impl_, WriteCall(Op::kTouch, {key}, {ttl}), options.timeout);
}

Status Client::GetTtl(std::string_view key, Duration* ttl, const CallOptions& options) {
  return impl_->Run(options.timeout, [&](Job& job) { return client::GetTtl(job, key, ttl); });
}

Status Client::GetAndTouch(std::string_view key, Duration ttl, std::string* value, RecordInfo* info,
                           const CallOptions& options) {
  Call call = WriteCall(Op::kGetAndTouch, {key}, {ttl}, 0, value);
  LEASEKV_RETURN_IF_ERROR(impl_->Run(call, options.timeout));
  if (info != nullptr) *info = call.info();
  return {};
}

Status Client::Append(std::string_view key, std::string_view tail, const CallOptions& options) {
  return Run(*impl_, WriteCall(Op::kAppend, {key, tail}, {}), options.timeout);
}

Status Client::Prepend(std::string_view key, std::string_view head, const CallOptions& options) {
  return Run(*impl_, WriteCall(Op::kPrepend, {key, head}, {}), options.timeout);
}

Status Client::Increment(std::string_view key, uint64_t amount, uint64_t* count,
                         const CallOptions& options) {
  return Count(*impl_, Op::kIncrement, key, amount, count, options);
}

Status Client::Decrement(std::string_view key, uint64_t amount, uint64_t* count,
                         const CallOptions& options) {
  return Count(*impl_, Op::kDecrement, key, amount, count, options);
}

Status Client::DeletePrefix(std::string_view prefix, uint64_t* count, const CallOptions& options) {
  uint64_t unwanted = 0;
  if (count == nullptr) count = &unwanted;
  return impl_->Run(options.timeout,
                    [&](Job& job) { return client::DeletePrefix(job, prefix, count); });
}

Status Client::Flush(const CallOptions& options) {
  return impl_->Run(options.timeout, client::Flush);
}

void Client::GetBatch(client::Keys keys, std::vector<GetResult>* results,
                      const CallOptions& options) {
  RunBatch(*impl_, options.timeout, keys.size(), *results,
           [&](Job& job) { return client::GetBatch(job, keys, results); });
}

std::vector<Status> Client::ExistsBatch(client::Keys keys, const CallOptions& options) {
  return OnEachKey(*impl_, Op::kExists, keys, options);
}

std::vector<Status> Client::DeleteBatch(client::Keys keys, const CallOptions& options) {
  return OnEachKey(*impl_, Op::kDelete, keys, options);
}

std::vector<Status> Client::SetBatch(std::span<const KeyValue> items, const WriteOptions& options) {
  std::vector<Status> results;
  RunBatch(*impl_, options.timeout, items.size(), results,
           [&](Job& job) { return client::SetBatch(job, items, options, &results); });
  return results;
}

Status Client::WriteAtomically(std::span<const AtomicWrite> writes, const CallOptions& options) {
  const client::AtomicBatch batch(writes);
  return impl_->Run(options.timeout, [&](Job& job) { return batch.Run(job); });
}

Status Client::LongestPrefix(client::Keys keys, size_t* count, const PrefixOptions& options) {
  return impl_->Run(options.timeout, [&](Job& job) {
    return client::LongestPrefix(job, keys, options.lease_for, count);
  });
}

Status Client::RegisterBuffer(std::span<char> buffer) { return impl_->Register(buffer); }
Status Client::UnregisterBuffer(std::span<char> buffer) { return impl_->Unregister(buffer); }

GetIntoResult Client::GetInto(std::string_view key, std::span<char> buffer,
                              const CallOptions& options) {
  Call call = client::IntoBuffer({key, buffer});
  call.status = impl_->Run(call, options.timeout);
  return client::IntoResult(call);
}

std::vector<GetIntoResult> Client::GetBatchInto(std::span<const KeyBuffer> items,
                                                const CallOptions& options) {
  std::vector<GetIntoResult> results;
  RunBatch(*impl_, options.timeout, items.size(), results,
           [&](Job& job) { return client::GetBatchInto(job, items, &results); });
  return results;
}

std::vector<GetIntoResult> Client::GetRowsInto(client::Keys keys, std::span<char> rows,
                                               const CallOptions& options) {
  std::vector<GetIntoResult> results;
  RunBatch(*impl_, options.timeout, keys.size(), results,
           [&](Job& job) { return client::GetRowsInto(job, keys, rows, &results); });
  return results;
}

Status Client::SetFrom(std::string_view key, std::span<const char> value,
                       const WriteOptions& options) {
  return Run(*impl_, client::FromBuffer(key, value, options), options.timeout);
}

GetIntoResult Client::GetIntoParts(std::string_view key, std::span<const std::span<char>> parts,
                                   const CallOptions& options) {
  Call call = client::IntoBuffers(key, client::BufferList<char>(parts));
  call.status = impl_->Run(call, options.timeout);
  return client::IntoResult(call);
}

Status Client::SetFromParts(std::string_view key, std::span<const std::span<const char>> parts,
                            const WriteOptions& options) {
  return Run(*impl_, client::FromBuffers(key, client::BufferList<const char>(parts), options),
             options.timeout);
}

Status Client::Stats(proto::Stats* stats, const CallOptions& options) {
  return impl_->Run(options.timeout, [&](Job& job) { return client::Stats(job, stats); });
}

Status Client::Leases(std::string_view key, proto::Stats* leases, const CallOptions& options) {
  return impl_->Run(options.timeout, [&](Job& job) { return client::Leases(job, key, leases); });
}

Status Client::ListKeys(std::string_view prefix, const std::function<bool(std::string_view)>& visit,
                        const CallOptions& options) {
  for (client::KeyListing listing{std::string(prefix)}; !listing.done();) {
    LEASEKV_RETURN_IF_ERROR(
        impl_->Run(options.timeout, [&](Job& job) { return listing.NextPage(job); }));
    if (!std::ranges::all_of(listing.keys(), std::cref(visit))) break;
  }
  return {};
}

Status Client::Backup(std::string_view name, const CallOptions& options) {
  return impl_->Run(options.timeout, [&](Job& job) { return client::Backup(job, name); });
}

Transport Client::transport() const { return impl_->context().transport(); }
const std::string& Client::transport_reason() const { return impl_->context().transport_reason(); }
Counters Client::counters() const { return impl_->context().counters(); }

}  // namespace leasekv
