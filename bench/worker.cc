#include "bench/worker.h"

#include <algorithm>
#include <thread>
#include <utility>

#include "bench/values.h"

namespace leasekv::bench {
namespace {

// Operations are drawn in blocks of this size, which pipelines the arithmetic and still fits the L1
// cache.
constexpr uint64_t kBlockOperations = 256;

// The time is capped so that a tiny rate cannot overflow it. The operation is then never due.
Duration DueAfter(const PhaseSettings& settings, uint64_t done) {
  constexpr double kNeverNs = 1e18;
  const double ns = settings.offset_ns + static_cast<double>(done) * settings.interval_ns;
  return Duration(static_cast<int64_t>(std::min(kNeverNs, ns)));
}

// How many operations at the front can share a call without a change to their order or timing.
// As in an LLM server, prompts do not share one.
size_t CountAlike(std::span<const Operation> operations, Instant now) {
  const Operation& first = operations.front();
  const auto differs = [&](const Operation& next) {
    return next.kind != first.kind || next.edit != first.edit || next.ttl != first.ttl ||
           next.due > now || next.page == model::Page::kFirst;
  };
  return std::find_if(operations.begin() + 1, operations.end(), differs) - operations.begin();
}

}  // namespace

void Measurements::Merge(const Measurements& other) {
  hits += other.hits;
  misses += other.misses;
  pages += other.pages;
  usable_hits += other.usable_hits;
  latency_ns.Merge(other.latency_ns);
  get_latency_ns.Merge(other.get_latency_ns);
  max_lag = std::max(max_lag, other.max_lag);
  start = std::min(start, other.start);
  end = std::max(end, other.end);
}

Worker::Worker(std::unique_ptr<Target> target, const Workload& workload, Random stamps,
               Clock& clock, Failures& failures)
    : target_(std::move(target)),
      workload_(workload),
      stamps_(stamps),
      clock_(clock),
      failures_(failures) {}

Measurements Worker::Run(OperationSource& source, const PhaseSettings& settings) {
  const uint64_t depth = settings.depth;
  const uint64_t steps_per_block =
      source.CanDrawAhead() ? (kBlockOperations + depth - 1) / depth : 1;
  const bool in_order = depth > 1 && source.KeepsOrder();
  std::vector<Operation> storage(steps_per_block * depth);
  values_to_write_.resize(depth);

  Instant now = measured_.start = clock_.Now();
  const Instant deadline = settings.duration > 0ns ? now + settings.duration : Instant::max();
  uint64_t done = 0;
  bool stopped = false;
  while (done < settings.operations && !stopped) {
    std::span block(storage.data(), std::min(storage.size(), settings.operations - done));
    block = block.first(source.Fill(block));
    if (block.empty()) break;
    // The drawing counts in the run's time, but is no part of the first operation's latency.
    if (steps_per_block > 1) now = clock_.Now();

    for (size_t at = 0, count = 0; at < block.size(); at += count) {
      Instant start = now;
      if (settings.interval_ns > 0) {
        start = measured_.start + DueAfter(settings, done);
        now = WaitUntil(std::min(start, deadline), now);
      } else if (const std::optional<Instant> due = block[at].due) {
        // Many requests in a trace have the same time, so latency counts from the actual start.
        start = now = WaitUntil(std::min(*due, deadline), now);
        measured_.max_lag = std::max(measured_.max_lag, now - *due);
      }
      stopped = now >= deadline || failures_.server_lost();
      if (stopped) break;
      count = std::min(depth, block.size() - at);
      if (in_order) count = CountAlike(block.subspan(at, count), now);
      now = depth == 1 ? RunSingle(block[at], start) : RunBatch(block.subspan(at, count), start);
      done += count;
      completed_.store(completed() + count, std::memory_order_relaxed);
    }
    source.Finish(block);
  }
  measured_.end = now;
  if (depth == 1) measured_.latency_ns.Merge(measured_.get_latency_ns);
  return std::exchange(measured_, {});
}

inline Instant Worker::RunSingle(const Operation& operation, Instant start) {
  const std::string_view key = operation.key.view();
  bool write = operation.sets();
  bool missed = false;
  if (operation.reads()) {
    const Status status = target_->Get(key, &value_read_);
    missed = status.IsNotFound();
    write |= NeedsFill(operation, status, value_read_);
  }
  if (write) {
    const std::string_view value = MakeValue(operation, 0);
    const Duration ttl = operation.ttl.value_or(workload_.ttl);
    const Status status = operation.is_page()
                              ? target_->SetPage(key, value, ttl, KeyBefore(operation))
                              : target_->Set(key, value, ttl);
    if (!status.ok()) failures_.AddFailedCall("set", key, status);
  }
  if (operation.is_page()) last_page_ = operation.key;
  if (operation.edits()) RunEdit(operation);
  const Instant end = clock_.Now();
  // To save time, a hit is recorded in one histogram only. Run adds those to the total at the end.
  const bool hit = operation.kind == Operation::Kind::kRead && !missed;
  (hit ? measured_.get_latency_ns : measured_.latency_ns).Record((end - start).count());
  return end;
}

Instant Worker::RunBatch(std::span<const Operation> batch, Instant start) {
  batch_keys_.clear();
  for (const Operation& operation : batch) {
    if (operation.reads()) batch_keys_.push_back(operation.key.view());
  }
  if (!batch_keys_.empty()) {
    target_->GetBatch(batch_keys_, &batch_results_);
    measured_.get_latency_ns.Record((clock_.Now() - start).count(), batch_keys_.size());
  }

  std::string_view after = KeyBefore(batch.front());
  auto result = batch_results_.begin();
  for (const Operation& operation : batch) {
    const std::string_view key = operation.key.view();
    bool write = operation.sets();
    if (operation.reads()) {
      write |= NeedsFill(operation, result->status, result->value);
      ++result;
    }
    if (write) {
      batch_items_.push_back({key, MakeValue(operation, batch_items_.size())});
    } else if (operation.is_page()) {  // The next page to be set follows this one.
      SetItems(operation, std::exchange(after, key));
    }
  }
  SetItems(batch.front(), after);
  if (batch.back().is_page()) last_page_ = batch.back().key;
  for (const Operation& operation : batch) {
    if (operation.edits() && !failures_.server_lost()) RunEdit(operation);
  }
  const Instant end = clock_.Now();
  measured_.latency_ns.Record((end - start).count(), batch.size());
  return end;
}

void Worker::SetItems(const Operation& like, std::string_view after) {
  if (!batch_items_.empty() && !failures_.server_lost()) {
    const Duration ttl = like.ttl.value_or(workload_.ttl);
    like.is_page() ? target_->SetPages(batch_items_, ttl, after, &batch_statuses_)
                   : target_->SetBatch(batch_items_, ttl, &batch_statuses_);
    for (size_t i = 0; i < batch_items_.size(); ++i) {
      const Status& status = batch_statuses_[i];
      if (!status.ok()) failures_.AddFailedCall("set", batch_items_[i].key, status);
    }
  }
  batch_items_.clear();
}

void Worker::RunEdit(const Operation& operation) {
  const Edit edit = operation.edit;
  const std::string_view key = operation.key.view();
  const std::string_view value = edit == Edit::kDelete ? "" : MakeValue(operation, 0);
  const Status status = target_->Apply(edit, key, value, operation.ttl.value_or(workload_.ttl));
  if (!status.ok()) failures_.AddFailedCall(NameOf(edit), key, status);
}

Instant Worker::WaitUntil(Instant due, Instant now) {
  // A sleep ends late, which would count as latency, so the last part of the wait is a busy loop.
  constexpr Duration kSleepOverrun = 200us;
  constexpr Duration kYieldCost = 5us;
  constexpr Duration kLongestSleep = 100ms;
  for (; now < due && !failures_.server_lost(); now = clock_.Now()) {
    if (due - now > kSleepOverrun) {
      clock_.SleepFor(std::min(due - now - kSleepOverrun, kLongestSleep));
    } else if (due - now > kYieldCost) {
      std::this_thread::yield();
    }
  }
  return now;
}

inline bool Worker::NeedsFill(const Operation& operation, const Status& status,
                              std::string_view value) {
  const std::string_view key = operation.key.view();
  if (operation.is_page()) {
    ++measured_.pages;
    measured_.usable_hits += prefix_.Extend(operation.page, status.ok());
  }
  if (status.ok()) {
    ++measured_.hits;
    // In a trace, a key's size may have been another when it was written.
    const uint64_t expected_bytes = operation.value_bytes ? value.size() : workload_.value_bytes;
    if (workload_.verify && (value.size() != expected_bytes || !ValueIsIntact(key, value))) {
      failures_.AddWrongValue(key, value, expected_bytes);
    }
  } else if (status.IsNotFound()) {
    ++measured_.misses;
  } else {
    failures_.AddFailedCall("get", key, status);
  }
  return status.IsNotFound() && workload_.fill_misses && operation.may_fill;
}

std::string_view Worker::MakeValue(const Operation& operation, size_t slot) {
  std::string& value = values_to_write_[slot];
  value.resize(operation.value_bytes.value_or(workload_.value_bytes));
  if (!workload_.in_place) FillValue(operation.key.view(), stamps_.Next(), value);
  return value;
}

}  // namespace leasekv::bench
