#include "common/transport/shared_receives.h"

#include "common/transport/channel.h"

namespace leasekv {

// Broadcom's provider reports no completion for a receive that is cut short, so its buffer is lost.
bool SharedReceives::WorkOn(const ibv_device_attr& device) {
  constexpr uint32_t kBroadcom = 0x14e4;
  return device.max_srq > 0 && device.vendor_id != kBroadcom;
}

Result<std::shared_ptr<SharedReceives>> SharedReceives::Create(std::shared_ptr<ibv_pd> domain,
                                                               uint32_t buffers) {
  auto self = std::make_shared<SharedReceives>();
  self->domain_ = std::move(domain);
  LEASEKV_ASSIGN_OR_RETURN(self->buffers_, Mapping::Private(buffers * kMaxFrameBytes));
  self->buffers_.SuggestNode(verbs::NumaNodeOf(*self->domain_->context));
  LEASEKV_ASSIGN_OR_RETURN(
      self->registration_,
      verbs::Register(self->domain_.get(), self->buffers_.bytes(), IBV_ACCESS_LOCAL_WRITE));
  ibv_srq_init_attr attributes{.attr = {.max_wr = buffers, .max_sge = 1}};
  LEASEKV_ASSIGN_OR_RETURN(self->queue_,
                           verbs::Own(ibv_create_srq(self->domain_.get(), &attributes),
                                      "create a shared receive queue"));
  for (uint32_t number = 0; number < buffers; ++number) LEASEKV_RETURN_IF_ERROR(self->Post(number));
  return self;
}

uint32_t SharedReceives::buffer_count() const { return buffers_.size() / kMaxFrameBytes; }

char* SharedReceives::Buffer(uint32_t number) const {
  return buffers_.data() + number * kMaxFrameBytes;
}

Status SharedReceives::Post(uint32_t number) const {
  ibv_sge entry{reinterpret_cast<uintptr_t>(Buffer(number)), kMaxFrameBytes, registration_->lkey};
  ibv_recv_wr request{.wr_id = number, .sg_list = &entry, .num_sge = 1};
  ibv_recv_wr* refused = nullptr;
  const int error = ibv_post_srq_recv(queue_.get(), &request, &refused);
  return error == 0 ? Status() : SystemError("post a shared receive", error);
}

}  // namespace leasekv
