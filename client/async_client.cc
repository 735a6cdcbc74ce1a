#include "leasekv/async_client.h"

#include <condition_variable>
#include <deque>
#include <mutex>

#include "client/dialer.h"
#include "common/fork.h"
#include "common/thread.h"

namespace leasekv {
namespace {

struct Job {
  enum class Kind { kGet, kSet, kDelete };

  // Whether `later` can go in a batch with this one, which then has this one's timeout.
  bool CanLead(const Job& later) const {
    constexpr int kSlackShare = 100;
    return kind != Kind::kDelete && later.kind == kind && later.options.ttl == options.ttl &&
           later.options.flags == options.flags && later.options.lease_for == options.lease_for &&
           later.options.timeout == options.timeout &&
           later.made_at - made_at <= *options.timeout / kSlackShare;
  }

  void Finish(Status status) const {
    if (on_value)
      on_value({std::move(status)});
    else if (on_status)
      on_status(std::move(status));
  }

  Kind kind = Kind::kGet;
  std::string key;
  std::string value;
  WriteOptions options;
  std::function<void(GetResult)> on_value;
  std::function<void(Status)> on_status;
  Instant made_at;
};

Status RanOutBehindOthers() {
  return Error(Code::kDeadlineExceeded,
               "the call's time ran out behind earlier calls, and it was not sent; check the "
               "server or allow more time");
}

}  // namespace

class AsyncClient::Impl {
 public:
  explicit Impl(Duration timeout) : timeout_(timeout) {}

  Status Start(Options options, std::string_view address) {
    options.cancelled = [this, users = options.cancelled] {
      EndLateJobs();
      return users && users();
    };
    LEASEKV_RETURN_IF_ERROR(Client::Open(options, address, &client_));
    LEASEKV_ASSIGN_OR_RETURN(thread_, StartThread("leasekv-async", [this] { Run(); }));
    return {};
  }

  void Stop() {
    std::unique_lock lock(mutex_);
    stopping_ = true;
    lock.unlock();
    work_.notify_one();
    thread_.join();
  }

  bool inherited() const { return fork_.forked(); }

  Status Submit(Job job) {
    if (inherited()) {
      return Error(Code::kInvalidArgument,
                   "the AsyncClient was opened before fork; open one in the child");
    }
    job.options.timeout = job.options.timeout.value_or(timeout_);
    LEASEKV_RETURN_IF_ERROR(client::CheckTimeout(*job.options.timeout));
    const std::lock_guard lock(mutex_);
    if (unfinished_ == kMaxWaiting) {
      return Error(Code::kUnavailable, kMaxWaiting,
                   " calls are unfinished; wait for some, or call Drain");
    }
    job.made_at = SystemClock().Now();
    ++unfinished_;
    queue_.push_back(std::move(job));
    work_.notify_one();
    return {};
  }

  void Drain() {
    if (inherited()) return;
    std::unique_lock lock(mutex_);
    idle_.wait(lock, [this] { return unfinished_ == 0; });
  }

 private:
  // Bounds how long the first of a batch waits for its callback, and the values held meanwhile.
  static constexpr size_t kMaxBatch = 128;

  void Run() {
    for (std::vector<Job> jobs; TakeBatch(jobs); Retire(jobs)) RunBatch(jobs);
  }

  bool TakeBatch(std::vector<Job>& jobs) {
    std::unique_lock lock(mutex_);
    work_.wait(lock, [this] { return stopping_ || !queue_.empty(); });
    while (!queue_.empty() && jobs.size() < kMaxBatch &&
           (jobs.empty() || jobs[0].CanLead(queue_.front()))) {
      jobs.push_back(std::move(queue_.front()));
      queue_.pop_front();
    }
    return !jobs.empty();
  }

  // A call with a short timeout must not wait out a longer one that is ahead of it.
  void EndLateJobs() {
    std::vector<Job> late;
    {
      const Instant now = SystemClock().Now();
      const std::lock_guard lock(mutex_);
      const auto first_late = std::stable_partition(queue_.begin(), queue_.end(), [&](auto& job) {
        return now - job.made_at < *job.options.timeout;
      });
      std::move(first_late, queue_.end(), std::back_inserter(late));
      queue_.erase(first_late, queue_.end());
    }
    for (const Job& job : late) job.Finish(RanOutBehindOthers());
    Retire(late);
  }

  void Retire(std::vector<Job>& jobs) {
    const size_t count = jobs.size();
    jobs.clear();  // Drain waits for the callbacks' captures too.
    const std::lock_guard lock(mutex_);
    unfinished_ -= count;
    if (unfinished_ == 0) idle_.notify_all();
  }

  void RunBatch(std::span<Job> jobs) {
    WriteOptions options = jobs[0].options;
    *options.timeout -= SystemClock().Now() - jobs[0].made_at;
    if (options.timeout <= 0ns) {
      for (const Job& job : jobs) job.Finish(RanOutBehindOthers());
    } else if (jobs[0].kind == Job::Kind::kGet) {
      std::vector<std::string_view> keys;
      for (const Job& job : jobs) keys.emplace_back(job.key);
      std::vector<GetResult> results;
      client_->GetBatch(keys, &results, {options.timeout});
      for (size_t i = 0; i < jobs.size(); ++i) {
        if (jobs[i].on_value) jobs[i].on_value(std::move(results[i]));
      }
    } else if (jobs[0].kind == Job::Kind::kSet) {
      std::vector<KeyValue> items;
      for (const Job& job : jobs) items.push_back({job.key, job.value});
      const std::vector<Status> statuses = client_->SetBatch(items, options);
      for (size_t i = 0; i < jobs.size(); ++i) jobs[i].Finish(statuses[i]);
    } else {
      jobs[0].Finish(client_->Delete(jobs[0].key, {options.timeout}));
    }
  }

  const Duration timeout_;
  const ForkDetector fork_;
  std::mutex mutex_;
  std::condition_variable work_;
  std::condition_variable idle_;
  std::deque<Job> queue_;
  size_t unfinished_ = 0;
  bool stopping_ = false;
  std::unique_ptr<Client> client_;
  std::thread thread_;
};

Status AsyncClient::Open(const Options& options, std::string_view address,
                         std::unique_ptr<AsyncClient>* client) {
  client->reset();
  auto impl = std::make_unique<Impl>(options.timeout);
  LEASEKV_RETURN_IF_ERROR(impl->Start(options, address));
  *client = std::make_unique<AsyncClient>(std::move(impl));
  return {};
}

AsyncClient::AsyncClient(std::unique_ptr<Impl> impl) : impl_(std::move(impl)) {}

AsyncClient::~AsyncClient() {
  if (!impl_->inherited()) {
    impl_->Stop();
    return;
  }
  // In a child the thread is gone, and it may have held the lock.
  [[maybe_unused]] const Impl* parents = impl_.release();
}

Status AsyncClient::Get(std::string key, std::function<void(GetResult)> done,
                        const CallOptions& options) {
  return impl_->Submit({.kind = Job::Kind::kGet,
                        .key = std::move(key),
                        .options = {.timeout = options.timeout},
                        .on_value = std::move(done)});
}

Status AsyncClient::Set(std::string key, std::string value, std::function<void(Status)> done,
                        const WriteOptions& options) {
  return impl_->Submit({.kind = Job::Kind::kSet,
                        .key = std::move(key),
                        .value = std::move(value),
                        .options = options,
                        .on_status = std::move(done)});
}

Status AsyncClient::Delete(std::string key, std::function<void(Status)> done,
                           const CallOptions& options) {
  return impl_->Submit({.kind = Job::Kind::kDelete,
                        .key = std::move(key),
                        .options = {.timeout = options.timeout},
                        .on_status = std::move(done)});
}

void AsyncClient::Drain() { impl_->Drain(); }

}  // namespace leasekv
