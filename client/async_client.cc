// The API with callbacks.

#include "leasekv/async_client.h"

#include "client/core/atomic_batch.h"
#include "client/core/operations.h"
#include "client/event_thread.h"
#include "client/open.h"

namespace leasekv {

using client::Call;
using client::Job;
using client::Task;
using proto::Op;

class AsyncClient::Impl {
 public:
  Impl(const Options& options, client::Environment environment)
      : context(options, std::move(environment)) {}

  Status Start(std::optional<Duration> timeout, client::Work work, Done done) {
    if (fork.forked())
      return Error(Code::kInvalidArgument,
                   "the AsyncClient was opened before fork; open one in the child");
    if (timeout) LEASEKV_RETURN_IF_ERROR(client::CheckTimeout(*timeout));
    if (thread->unfinished() >= kMaxWaiting)
      return Error(Code::kUnavailable, kMaxWaiting,
                   " calls are unfinished; wait for some, or call Drain");
    Continue(timeout, std::move(work), std::move(done));
    return {};
  }

  // For a later part of a call that has been accepted.
  void Continue(std::optional<Duration> timeout, client::Work work, Done done) {
    thread->Submit(Job::Order::kByKey, timeout.value_or(context.options().timeout),
                   context.cancelled(), std::move(work), std::move(done));
  }

  // `work(job, result)` makes a task that leaves its result there.
  template <typename T, typename Work>
  Status StartFor(std::optional<Duration> timeout, DoneWith<T> done, Work work) {
    const auto result = std::make_shared<T>();
    return Start(
        timeout,
        [result, work = std::move(work)](Job& job) mutable { return work(job, result.get()); },
        [result, done = std::move(done)](Status status) {
          if (done) done(std::move(status), std::move(*result));
        });
  }

  // The same for a batch. `View` refers to an item, and `work` gets those too.
  template <typename View, typename T, typename Item, typename Work>
  Status StartBatch(std::vector<Item> items, std::optional<Duration> timeout, DoneForEach<T> done,
                    Work work) {
    std::vector<View> views;
    views.reserve(items.size());
    const auto owned = std::make_shared<std::vector<Item>>(std::move(items));
    for (const Item& item : *owned) {
      if constexpr (std::is_same_v<Item, std::string>) {
        views.emplace_back(item);
      } else {
        views.push_back({item.first, item.second});
      }
    }
    return StartFor<std::vector<T>>(
        timeout,
        [done = std::move(done)](const Status&, std::vector<T> results) {
          if (done) done(std::move(results));
        },
        [owned, views = std::move(views), work = std::move(work)](
            Job& job, std::vector<T>* results) { return work(job, views, results); });
  }

  // `call` is still to be given its key and its value. `done` gets it back, with any text result.
  template <typename Report>
  Status StartCall(Call call, std::string key, std::string value, std::optional<Duration> timeout,
                   Report done) {
    struct State {
      Call call;
      std::string key, value, after, result;
    };
    const auto state =
        std::make_shared<State>(State{std::move(call), std::move(key), std::move(value)});
    state->call.command.key = state->key;
    state->call.after = state->after.assign(state->call.after);
    if (!state->call.needs_registered_memory) {
      state->call.command.value = state->value;
      state->call.result = &state->result;
    }
    return Start(
        timeout, [&own = state->call](Job& job) { return client::RunCall(job, own); },
        [state, done = std::move(done)](const Status&) { done(state->call, state->result); });
  }

  const ForkDetector fork;
  client::Context context;
  std::unique_ptr<client::EventThread> thread;
};

namespace {

auto Report(AsyncClient::Done done) {
  return [done = std::move(done)](const Call& call, std::string&) {
    if (done) done(call.status);
  };
}

auto Report(std::function<void(GetResult)> done) {
  return [done = std::move(done)](const Call& call, std::string& value) {
    if (done) done({call.status, std::move(value), call.info()});
  };
}

auto Report(AsyncClient::DoneWith<uint64_t> done) {
  return [done = std::move(done)](const Call& call, std::string& text) {
    if (done) done(call.status, client::ParseCount(text));
  };
}

template <typename Done>
Status OnKey(AsyncClient::Impl& impl, Op op, std::string key, std::string value,
             const WriteOptions& options, Done done, uint64_t version = 0) {
  return impl.StartCall(client::WriteCall(op, {}, options, version), std::move(key),
                        std::move(value), options.timeout, Report(std::move(done)));
}

Task Unregister(Job& job, std::span<char> buffer) {
  LEASEKV_CO_RETURN_IF_ERROR(job.core().context().Unregister(buffer));
  (void)job.core().PinBuffers();
  co_return Status();
}

struct PendingLoad {
  client::Load load;
  std::string value;
  AsyncClient::DoneWith<std::string> done;
};

// The call counts as unfinished until this has been called, or dropped, which counts as a failure.
AsyncClient::DoneWith<std::string> LoaderCallback(AsyncClient::Impl& impl,
                                                  std::optional<Duration> timeout,
                                                  const std::shared_ptr<PendingLoad>& pending) {
  const auto loaded = std::make_shared<Status>(Code::kUnavailable, "the loader gave no result");
  const auto go_on = [&impl, timeout, pending, loaded, hold = impl.thread->Hold()](void*) {
    impl.Continue(
        timeout,
        [=](Job& job) {
          return loaded->ok() ? pending->load.Fill(job, pending->value) : pending->load.GiveUp(job);
        },
        [=](const Status& stored) {
          if (pending->done)
            pending->done(loaded->ok() ? stored : *loaded, std::move(pending->value));
        });
  };
  const auto once = std::make_shared<std::shared_ptr<void>>(nullptr, go_on);
  return [=](Status status, std::string value) {
    if (once->use_count() == 0) return;
    if (status.ok()) pending->value = std::move(value);
    *loaded = std::move(status);
    once->reset();
  };
}

}  // namespace

Status AsyncClient::Open(const Options& options, std::string_view address,
                         std::unique_ptr<AsyncClient>* client) {
  client->reset();
  LEASEKV_ASSIGN_OR_RETURN(client::Environment environment,
                           client::NetworkEnvironment(address, options));
  auto impl = std::make_unique<Impl>(options, std::move(environment));
  LEASEKV_ASSIGN_OR_RETURN(impl->thread, client::EventThread::Start(impl->context));
  LEASEKV_RETURN_IF_ERROR(
      impl->thread->Run(options.timeout, impl->context.cancelled(), client::Connect));
  impl->thread->Drain();
  *client = std::make_unique<AsyncClient>(std::move(impl));
  return {};
}

AsyncClient::AsyncClient(std::unique_ptr<Impl> impl) : impl_(std::move(impl)) {}

AsyncClient::~AsyncClient() {
  Drain();  // Callbacks may still use this object.
  // In a child the thread is gone, and it may have held a lock.
  [[maybe_unused]] const Impl* parents = impl_->fork.forked() ? impl_.release() : nullptr;
}

void AsyncClient::Drain() {
  if (!impl_->fork.forked()) impl_->thread->Drain();
}

Status AsyncClient::Get(std::string key, std::function<void(GetResult)> done,
                        const CallOptions& options) {
  return OnKey(*impl_, Op::kGet, std::move(key), {}, {.timeout = options.timeout}, std::move(done));
}

Status AsyncClient::GetRange(std::string key, uint64_t offset, uint64_t length,
                             std::function<void(GetResult)> done, const CallOptions& options) {
  return impl_->StartFor<GetResult>(
      options.timeout,
      [done = std::move(done)](Status status, GetResult result) {
        result.status = std::move(status);
        if (done) done(std::move(result));
      },
      [key = std::move(key), offset, length](Job& job, GetResult* result) {
        return client::GetRange(job, key, {offset, length}, &result->value, &result->info);
      });
}

Status AsyncClient::GetAndTouch(std::string key, Ttl ttl, std::function<void(GetResult)> done,
                                const CallOptions& options) {
  return OnKey(*impl_, Op::kGetAndTouch, std::move(key), {},
               {.ttl = ttl, .timeout = options.timeout}, std::move(done));
}

Status AsyncClient::Exists(std::string key, Done done, const CallOptions& options) {
  return OnKey(*impl_, Op::kExists, std::move(key), {}, {.timeout = options.timeout},
               std::move(done));
}

Status AsyncClient::GetTtl(std::string key, DoneWith<Ttl> done, const CallOptions& options) {
  return impl_->StartFor(
      options.timeout, std::move(done),
      [key = std::move(key)](Job& job, Ttl* ttl) { return client::GetTtl(job, key, ttl); });
}

Status AsyncClient::GetOrLoad(std::string key, Loader loader, DoneWith<std::string> done,
                              const LoadOptions& options) {
  if (!loader) return Error(Code::kInvalidArgument, "GetOrLoad needs a loader");
  const auto pending =
      std::make_shared<PendingLoad>(PendingLoad{{std::move(key), options}, {}, std::move(done)});
  const auto claimed = [&impl = *impl_, pending, timeout = options.timeout,
                        loader = std::move(loader)](const Status& status) {
    if (status.IsNotFound()) return loader(LoaderCallback(impl, timeout, pending));
    if (pending->done) pending->done(status, std::move(pending->value));
  };
  return impl_->Start(
      options.timeout, [pending](Job& job) { return pending->load.Claim(job, &pending->value); },
      claimed);
}

Status AsyncClient::Set(std::string key, std::string value, Done done,
                        const WriteOptions& options) {
  return OnKey(*impl_, Op::kSet, std::move(key), std::move(value), options, std::move(done));
}

Status AsyncClient::Add(std::string key, std::string value, Done done,
                        const WriteOptions& options) {
  return OnKey(*impl_, Op::kAdd, std::move(key), std::move(value), options, std::move(done));
}

Status AsyncClient::CompareAndSet(std::string key, std::string value, uint64_t version, Done done,
                                  const WriteOptions& options) {
  return OnKey(*impl_, Op::kCompareAndSet, std::move(key), std::move(value), options,
               std::move(done), version);
}

Status AsyncClient::Append(std::string key, std::string tail, Done done,
                           const CallOptions& options) {
  return OnKey(*impl_, Op::kAppend, std::move(key), std::move(tail), {.timeout = options.timeout},
               std::move(done));
}

Status AsyncClient::Prepend(std::string key, std::string head, Done done,
                            const CallOptions& options) {
  return OnKey(*impl_, Op::kPrepend, std::move(key), std::move(head), {.timeout = options.timeout},
               std::move(done));
}

Status AsyncClient::Increment(std::string key, uint64_t amount, DoneWith<uint64_t> done,
                              const CallOptions& options) {
  return OnKey(*impl_, Op::kIncrement, std::move(key), {}, {.timeout = options.timeout},
               std::move(done), amount);
}

Status AsyncClient::Decrement(std::string key, uint64_t amount, DoneWith<uint64_t> done,
                              const CallOptions& options) {
  return OnKey(*impl_, Op::kDecrement, std::move(key), {}, {.timeout = options.timeout},
               std::move(done), amount);
}

Status AsyncClient::Touch(std::string key, Ttl ttl, Done done, const CallOptions& options) {
  return OnKey(*impl_, Op::kTouch, std::move(key), {}, {.ttl = ttl, .timeout = options.timeout},
               std::move(done));
}

Status AsyncClient::Delete(std::string key, Done done, const CallOptions& options) {
  return OnKey(*impl_, Op::kDelete, std::move(key), {}, {.timeout = options.timeout},
               std::move(done));
}

Status AsyncClient::DeletePrefix(std::string prefix, DoneWith<uint64_t> done,
                                 const CallOptions& options) {
  return impl_->StartFor(options.timeout, std::move(done),
                         [prefix = std::move(prefix)](Job& job, uint64_t* count) {
                           return client::DeletePrefix(job, prefix, count);
                         });
}

Status AsyncClient::Flush(Done done, const CallOptions& options) {
  return impl_->Start(options.timeout, client::Flush, std::move(done));
}

Status AsyncClient::GetBatch(Keys keys, DoneForEach<GetResult> done, const CallOptions& options) {
  return impl_->StartBatch<std::string_view>(std::move(keys), options.timeout, std::move(done),
                                             client::GetBatch);
}

Status AsyncClient::ExistsBatch(Keys keys, DoneForEach<Status> done, const CallOptions& options) {
  return impl_->StartBatch<std::string_view>(std::move(keys), options.timeout, std::move(done),
                                             [](Job& job, client::Keys views, auto* results) {
                                               return client::OnEachKey(job, Op::kExists, views,
                                                                        results);
                                             });
}

Status AsyncClient::DeleteBatch(Keys keys, DoneForEach<Status> done, const CallOptions& options) {
  return impl_->StartBatch<std::string_view>(std::move(keys), options.timeout, std::move(done),
                                             [](Job& job, client::Keys views, auto* results) {
                                               return client::OnEachKey(job, Op::kDelete, views,
                                                                        results);
                                             });
}

Status AsyncClient::SetBatch(Pairs items, DoneForEach<Status> done, const WriteOptions& options) {
  // The work is copied before it runs, so the key that `after` refers to is shared.
  const auto after = std::make_shared<std::string>(options.after);
  WriteOptions own = options;
  own.after = *after;
  return impl_->StartBatch<KeyValue>(std::move(items), options.timeout, std::move(done),
                                     [own, after](Job& job, const auto& views, auto* results) {
                                       return client::SetBatch(job, views, own, results);
                                     });
}

Status AsyncClient::WriteAtomically(std::span<const AtomicWrite> writes, Done done,
                                    const CallOptions& options) {
  const auto batch = std::make_shared<const client::AtomicBatch>(writes);
  return impl_->Start(
      options.timeout, [batch](Job& job) { return batch->Run(job); }, std::move(done));
}

Status AsyncClient::LongestPrefix(Keys keys, DoneWith<size_t> done, const PrefixOptions& options) {
  auto work = [keys = std::move(keys), views = std::vector<std::string_view>(), options](
                  Job& job, size_t* count) mutable {
    views.assign(keys.begin(), keys.end());
    return client::LongestPrefix(job, views, options.lease_for, count);
  };
  return impl_->StartFor(options.timeout, std::move(done), std::move(work));
}

Status AsyncClient::RegisterBuffer(std::span<char> buffer, Done done) {
  LEASEKV_RETURN_IF_ERROR(impl_->context.Register(buffer));
  Status started = impl_->Start(std::nullopt, client::PinBuffers, std::move(done));
  if (!started.ok()) (void)impl_->context.Unregister(buffer);
  return started;
}

Status AsyncClient::UnregisterBuffer(std::span<char> buffer, Done done) {
  return impl_->Start(
      std::nullopt, [buffer](Job& job) { return Unregister(job, buffer); }, std::move(done));
}

Status AsyncClient::GetInto(std::string key, std::span<char> buffer,
                            std::function<void(GetIntoResult)> done, const CallOptions& options) {
  return impl_->StartCall(client::IntoBuffer({{}, buffer}), std::move(key), {}, options.timeout,
                          [done = std::move(done)](const Call& call, std::string&) {
                            if (done) done(client::IntoResult(call));
                          });
}

Status AsyncClient::GetBatchInto(std::vector<std::pair<std::string, std::span<char>>> items,
                                 DoneForEach<GetIntoResult> done, const CallOptions& options) {
  return impl_->StartBatch<KeyBuffer>(std::move(items), options.timeout, std::move(done),
                                      client::GetBatchInto);
}

Status AsyncClient::GetRowsInto(Keys keys, std::span<char> rows, DoneForEach<GetIntoResult> done,
                                const CallOptions& options) {
  return impl_->StartBatch<std::string_view>(std::move(keys), options.timeout, std::move(done),
                                             [rows](Job& job, client::Keys views, auto* results) {
                                               return client::GetRowsInto(job, views, rows,
                                                                          results);
                                             });
}

Status AsyncClient::SetFrom(std::string key, std::span<const char> value, Done done,
                            const WriteOptions& options) {
  return impl_->StartCall(client::FromBuffer({}, value, options), std::move(key), {},
                          options.timeout, Report(std::move(done)));
}

Status AsyncClient::GetIntoParts(std::string key, std::vector<std::span<char>> parts,
                                 std::function<void(GetIntoResult)> done,
                                 const CallOptions& options) {
  const auto list = std::make_shared<decltype(parts)>(std::move(parts));
  return impl_->StartCall(client::IntoBuffers({}, client::BufferList<char>(*list)), std::move(key),
                          {}, options.timeout,
                          [list, done = std::move(done)](const Call& call, std::string&) {
                            if (done) done(client::IntoResult(call));
                          });
}

Status AsyncClient::SetFromParts(std::string key, std::vector<std::span<const char>> parts,
                                 Done done, const WriteOptions& options) {
  const auto list = std::make_shared<decltype(parts)>(std::move(parts));
  return impl_->StartCall(client::FromBuffers({}, client::BufferList<const char>(*list), options),
                          std::move(key), {}, options.timeout,
                          [list, done = std::move(done)](const Call& call, std::string&) {
                            if (done) done(call.status);
                          });
}

Status AsyncClient::Stats(DoneWith<proto::Stats> done, const CallOptions& options) {
  return impl_->StartFor(options.timeout, std::move(done), client::Stats);
}

Status AsyncClient::Leases(std::string key, DoneWith<proto::Stats> done,
                           const CallOptions& options) {
  return impl_->StartFor(options.timeout, std::move(done),
                         [key = std::move(key)](Job& job, proto::Stats* leases) {
                           return client::Leases(job, key, leases);
                         });
}

Status AsyncClient::ListKeys(std::string prefix, std::function<bool(std::string_view)> visit,
                             Done done, const CallOptions& options) {
  auto work = [listing = client::KeyListing(std::move(prefix)),
               visit = std::move(visit)](Job& job) mutable { return listing.Visit(job, visit); };
  return impl_->Start(options.timeout, std::move(work), std::move(done));
}

Status AsyncClient::Backup(std::string name, Done done, const CallOptions& options) {
  return impl_->Start(
      options.timeout, [name = std::move(name)](Job& job) { return client::Backup(job, name); },
      std::move(done));
}

Transport AsyncClient::transport() const { return impl_->context.transport(); }
const std::string& AsyncClient::transport_reason() const {
  return impl_->context.transport_reason();
}
Counters AsyncClient::counters() const { return impl_->context.counters(); }

}  // namespace leasekv
