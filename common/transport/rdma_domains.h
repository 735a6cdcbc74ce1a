#pragma once

#include <map>
#include <mutex>

#include "common/fork.h"
#include "common/transport/verbs.h"

namespace leasekv {

// One client's protection domain on one device. Its connections there share it, so a user's buffer
// is registered once, however many servers and threads there are. Any thread may call it.
class RdmaDomain {
 public:
  explicit RdmaDomain(std::shared_ptr<ibv_pd> domain) : domain_(std::move(domain)) {}

  const std::shared_ptr<ibv_pd>& get() const { return domain_; }
  bool is_inherited() const { return fork_.forked(); }

  // The registration lasts while any caller keeps it. The client's servers may READ the memory.
  Result<std::shared_ptr<ibv_mr>> Register(std::span<char> memory, uint64_t id);

 private:
  const ForkDetector fork_;
  const std::shared_ptr<ibv_pd> domain_;
  std::mutex mutex_;
  std::map<uint64_t, std::weak_ptr<ibv_mr>> registrations_;
};

// One client's domains. Any thread may call it, also in a child after fork.
class RdmaDomains {
 public:
  // For a connection whose route is resolved, as in verbs::NewDomainFor.
  Result<std::shared_ptr<RdmaDomain>> For(rdma_cm_id& id);

 private:
  std::map<const ibv_device*, std::weak_ptr<RdmaDomain>> domains_;
};

}  // namespace leasekv
