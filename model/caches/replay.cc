#include "model/caches/replay.h"

#include "model/caches/catalog.h"

namespace leasekv::model {

Status Replay::Add(const std::string& policy, Capacity capacity, Disk disk) {
  LEASEKV_ASSIGN_OR_RETURN(std::unique_ptr<Cache> cache,
                           MakeCache(policy, capacity, seed_, rate_, disk));
  runs_.push_back({policy, capacity, std::move(cache)});
  return {};
}

void Replay::Serve(std::span<const Request> requests) {
  unsized_.assign(requests.begin(), requests.end());
  uint64_t reads = 0;
  uint64_t pages = 0;
  for (Request& request : unsized_) {
    request.size = request.op == Op::kAppend ? 0 : 1;
    reads += request.reads();
    pages += request.page != Page::kNone;
  }
  for (Run& run : runs_) {
    run.misses += run.cache->Serve(run.capacity.in_bytes() ? requests : unsized_);
    run.requests += requests.size();
    run.reads += reads;
    run.pages += pages;
    run.used_sum +=
        static_cast<double>(run.cache->State().used) * static_cast<double>(requests.size());
  }
}

}  // namespace leasekv::model
