#pragma once

#include <atomic>
#include <memory>

#include "common/mapping.h"
#include "common/transport/verbs.h"

namespace leasekv {

// One device's receive buffers, shared by all of a server's queue pairs. Any thread may use it.
//
// A buffer is in use only from a message's arrival until its completion is polled, so a few serve
// many connections. If none is free, the card asks the sender to retry, and nothing is lost.
class SharedReceives {
 public:
  static constexpr uint32_t kDefaultBuffers = 256;

  static bool WorkOn(const ibv_device_attr& device);
  static Result<std::shared_ptr<SharedReceives>> Create(std::shared_ptr<ibv_pd> domain,
                                                        uint32_t buffers);

  ibv_srq* queue() const { return queue_.get(); }
  uint32_t buffer_count() const;

  // A receive's work id is its buffer's number.
  char* Buffer(uint32_t number) const;
  Status Post(uint32_t number) const;

  // Whether the device raises IBV_EVENT_QP_LAST_WQE_REACHED. Cards do; SoftRoCE does not.
  std::atomic<bool> reports_last_receive = true;

 private:
  std::shared_ptr<ibv_pd> domain_;
  Mapping buffers_;
  verbs::Owned<ibv_mr> registration_;
  verbs::Owned<ibv_srq> queue_;
};

}  // namespace leasekv
