#include "client/client_impl.h"

namespace leasekv {
namespace {

// The slot that this thread had last, in whichever client. Its core is likely to be free, and in
// this CPU's cache.
thread_local size_t last_slot = 0;

}  // namespace

// More cores than threads that can run at once would only add connections.
Client::Impl::Pool::Pool() : slots(std::clamp(2 * std::thread::hardware_concurrency(), 8U, 256U)) {}

Client::Impl::Impl(Options options, client::Environment environment)
    : context_(std::move(options), std::move(environment)), pool_(new Pool) {}

Client::Impl::~Impl() {
  if (Pool* const own = pool_; !own->fork.forked()) delete own;
}

Client::Impl::Pool& Client::Impl::pool() {
  Pool* seen = pool_.load(std::memory_order_acquire);
  if (!seen->fork.forked()) return *seen;
  auto* const fresh = new Pool;
  if (!pool_.compare_exchange_strong(seen, fresh)) delete fresh;
  return *pool_;
}

Client::Impl::Borrowed Client::Impl::Borrow() {
  Pool& own = pool();
  size_t number = last_slot;
  if (number >= own.slots_used.load(std::memory_order_relaxed) || !own.slots[number].TryTake()) {
    for (number = 0; !own.slots[number].TryTake();) {
      if (++number == own.slots.size()) return Borrowed(nullptr);
    }
    last_slot = number;
  }
  Slot& slot = own.slots[number];
  if (!slot.core) {
    slot.core = std::make_unique<client::Core>(context_, client::Core::Mode::kBlocking);
    if (number >= own.slots_used) own.slots_used = number + 1;
  }
  return Borrowed(&slot);
}

template <typename Start>
Status Client::Impl::RunOn(const Borrowed& borrowed, std::optional<Duration> timeout, Start start) {
  client::Job job(context_.clock(), timeout.value_or(context_.options().timeout),
                  context_.cancelled());
  try {
    start(*borrowed.core(), job);
    borrowed.core()->Finish(job);
  } catch (...) {
    borrowed.slot_->core.reset();  // Memory has run out, and the core still refers to the job.
    throw;
  }
  return job.result();
}

Status Client::Impl::Run(const Borrowed& borrowed, client::Call& call,
                         std::optional<Duration> timeout) {
  if (borrowed.core() == nullptr)
    return RunOverflow(timeout, [&](client::Job& job) { return client::RunCall(job, call); });
  return RunOn(borrowed, timeout, [&](client::Core& core, client::Job& job) {
    core.Start(job, {&call, 1});
  });
}

Status Client::Impl::Run(std::optional<Duration> timeout, const client::Work& work) {
  const Borrowed borrowed = Borrow();
  if (borrowed.core() == nullptr) return RunOverflow(timeout, work);
  return RunOn(borrowed, timeout,
               [&](client::Core& core, client::Job& job) { core.Start(job, work(job)); });
}

Status Client::Impl::FinishGet(const Borrowed& borrowed, client::InlineGet& get,
                               std::optional<Duration> timeout) {
  client::Call call = client::KeyCall(proto::Op::kGet, get.key, get.result);
  call.tried = get.tried;
  Status status = Run(borrowed, call, timeout);
  get.info = call.info();
  return status;
}

Status Client::Impl::RunOverflow(std::optional<Duration> timeout, const client::Work& work) {
  Pool& own = pool();
  if (const std::lock_guard lock(own.overflow_mutex); !own.overflow) {
    LEASEKV_ASSIGN_OR_RETURN(own.overflow, client::EventThread::Start(context_));
  }
  return own.overflow->Run(timeout.value_or(context_.options().timeout), context_.cancelled(),
                           work);
}

// One core pins it now, so that a failure can be reported. The others do so at their next call.
Status Client::Impl::Register(std::span<char> buffer) {
  LEASEKV_RETURN_IF_ERROR(context_.Register(buffer));
  Status pinned = Run(std::nullopt, client::PinBuffers);
  if (!pinned.ok()) LEASEKV_RETURN_IF_ERROR(Unregister(buffer));
  return pinned;
}

// A core that is busy keeps the pages pinned until its next call, and never uses them.
Status Client::Impl::Unregister(std::span<char> buffer) {
  LEASEKV_RETURN_IF_ERROR(context_.Unregister(buffer));
  Pool& own = pool();
  for (Slot& slot : own.slots) {
    const Borrowed borrowed(slot.TryTake() ? &slot : nullptr);
    if (borrowed.core() != nullptr) (void)borrowed.core()->PinBuffers();
  }
  if (const std::lock_guard lock(own.overflow_mutex); own.overflow)
    own.overflow->Submit(client::Job::Order::kAny, context_.options().timeout, nullptr,
                         client::PinBuffers, nullptr);
  return {};
}

}  // namespace leasekv
