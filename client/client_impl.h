#pragma once

#include "client/core/operations.h"
#include "client/event_thread.h"
#include "leasekv/client.h"

namespace leasekv {

// Runs blocking calls, for any number of threads. Each call borrows a core from a small pool, and
// drives it on the caller's thread. So a call that waits holds up no other, and a GET from the
// local cache or from shared memory waits for nothing. Calls that find the pool empty share one
// more core, which has a thread of its own.
class Client::Impl {
  struct Slot;

 public:
  // The sole use of one core, if any was free.
  class Borrowed {
   public:
    explicit Borrowed(Slot* slot) : slot_(slot) {}
    Borrowed(const Borrowed&) = delete;
    ~Borrowed() {
      if (slot_ != nullptr) slot_->busy.store(false, std::memory_order_release);
    }
    client::Core* core() const { return slot_ == nullptr ? nullptr : slot_->core.get(); }

   private:
    friend class Impl;
    Slot* const slot_;
  };

  Impl(Options options, client::Environment environment);
  ~Impl();

  static Impl& Of(Client& client) { return *client.impl_; }
  client::Context& context() { return context_; }

  Borrowed Borrow();

  // Client::Get. It is here so that a get which need not wait is compiled into its caller.
  Status Get(std::string_view key, std::string* value, RecordInfo* info,
             std::optional<Duration> timeout) {
    const Borrowed borrowed = Borrow();
    client::InlineGet get{key, value};
    if (borrowed.core() != nullptr && proto::IsValidKeySize(key.size()))
      borrowed.core()->GetNow({&get, 1});
    Status status = get.answered() ? Status(get.code) : FinishGet(borrowed, get, timeout);
    if (status.ok() && info != nullptr) *info = get.info;
    return status;
  }

  // These return the call's status, and the task's.
  Status Run(client::Call& call, std::optional<Duration> timeout) {
    return Run(Borrow(), call, timeout);
  }
  Status Run(const Borrowed& borrowed, client::Call& call, std::optional<Duration> timeout);
  Status Run(std::optional<Duration> timeout, const client::Work& work);

  Status Register(std::span<char> buffer);
  Status Unregister(std::span<char> buffer);

 private:
  struct alignas(64) Slot {
    bool TryTake() {
      return !busy.load(std::memory_order_relaxed) &&
             !busy.exchange(true, std::memory_order_acquire);
    }

    std::atomic<bool> busy = false;
    std::unique_ptr<client::Core> core;
  };

  // What belongs to one process. A child leaves its parent's untouched, and makes its own.
  struct Pool {
    Pool();

    const ForkDetector fork;
    std::vector<Slot> slots;
    std::atomic<size_t> slots_used = 0;
    std::mutex overflow_mutex;
    std::unique_ptr<client::EventThread> overflow;
  };

  Pool& pool();
  Status FinishGet(const Borrowed& borrowed, client::InlineGet& get,
                   std::optional<Duration> timeout);
  template <typename Start>
  Status RunOn(const Borrowed& borrowed, std::optional<Duration> timeout, Start start);
  Status RunOverflow(std::optional<Duration> timeout, const client::Work& work);

  client::Context context_;
  std::atomic<Pool*> pool_;
};

}  // namespace leasekv
