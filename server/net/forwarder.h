#pragma once

#include "client/core/core.h"
#include "server/engine/execution.h"

namespace leasekv::server {

// Takes commands to the members that own their keys, as a native client would, and brings their
// outcomes back. One worker's connections share it. It never blocks.
class Forwarder {
 public:
  // It outlasts the default lease, so a command survives its server's death.
  static constexpr Duration kTimeout = 12s;

  // Its result is the command's status. Destroying it abandons the command.
  class Pending : public client::Job {
   public:
    Pending(Forwarder& forwarder, Mailbox& mailbox)
        : Job(forwarder.core_.context().clock(), kTimeout, nullptr),
          forwarder_(forwarder),
          mailbox_(mailbox) {}
    ~Pending() {
      if (done()) return;
      core().Drop(*this);
      forwarder_.needs_poll_ = true;
    }

   private:
    friend class Forwarder;
    Forwarder& forwarder_;
    Mailbox& mailbox_;
  };

  // Where a listing with kEveryMember stands. It is the command's value, and the next one opens the
  // reply's. The outcome's version is zero at the end, and its flags are 1 if it has begun again.
  struct ListPlace {
    static constexpr uint32_t kTags = 1 << 11;

    uint64_t hash = 0;
    uint32_t member = 0;
    uint32_t map_tag = 0;  // From the map's epoch, and below kTags. Zero stands for any map.
  };

  // `core` is in the mode kEvents. `downloads` bounds the large values that have been fetched.
  Forwarder(client::Core& core, ByteBudget& downloads) : core_(core), downloads_(downloads) {}

  // A flush goes to every member. The execution must stay in place while this is pending.
  std::unique_ptr<Pending> Start(Execution& execution);

  // Whether the core must be polled although no event says so. Asking resets it.
  bool TakeNeedsPoll() { return std::exchange(needs_poll_, false); }

  // Follows a poll. Wakes the connections whose commands are done.
  void WakeFinished();

 private:
  client::Task Run(client::Job& job, Execution& execution);
  static client::Task List(client::Job& job, Execution& execution);

  client::Core& core_;
  ByteBudget& downloads_;
  bool needs_poll_ = false;
};

}  // namespace leasekv::server
