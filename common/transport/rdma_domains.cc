#include "common/transport/rdma_domains.h"

namespace leasekv {

Result<std::shared_ptr<ibv_mr>> RdmaDomain::Register(std::span<char> memory, uint64_t id) {
  const std::lock_guard lock(mutex_);
  std::erase_if(registrations_, [](const auto& entry) { return entry.second.expired(); });
  if (std::shared_ptr<ibv_mr> shared = registrations_[id].lock()) return shared;
  LEASEKV_ASSIGN_OR_RETURN(
      std::shared_ptr<ibv_mr> made,
      verbs::Register(domain_.get(), memory, IBV_ACCESS_LOCAL_WRITE | IBV_ACCESS_REMOTE_READ));
  registrations_[id] = made;
  return made;
}

Result<std::shared_ptr<RdmaDomain>> RdmaDomains::For(rdma_cm_id& id) {
  const std::lock_guard lock(ForkDetector::Mutex());
  std::weak_ptr<RdmaDomain>& known = domains_[id.verbs->device];
  std::shared_ptr<RdmaDomain> domain = known.lock();
  if (!domain || domain->is_inherited()) {
    LEASEKV_ASSIGN_OR_RETURN(std::shared_ptr<ibv_pd> made, verbs::NewDomainFor(id));
    known = domain = std::make_shared<RdmaDomain>(std::move(made));
  }
  id.verbs = domain->get()->context;
  return domain;
}

}  // namespace leasekv
