#include "client/core/context.h"

#include "proto/server_list.h"

namespace leasekv::client {
namespace {

constexpr size_t kLeastAddressCacheBytes = 64 * kKiB;

}  // namespace

Environment Environment::Of(std::shared_ptr<Dialer> dialer, Clock& clock) {
  const std::string address = "server";
  return {.directory = std::make_shared<Directory>(cluster::ShardMap::Of({&address, 1})),
          .dialer_for = [dialer = std::move(dialer)](const std::string&,
                                                     const std::string&) { return dialer; },
          .clock = &clock};
}

Context::Context(Options options, Environment environment)
    : options_(std::move(options)),
      environment_(std::move(environment)),
      list_id_(environment_.list_id.value_or(proto::kAloneList)) {
  const Directory::Map map = environment_.directory ? environment_.directory->map() : nullptr;
  if (!map || !map->is_fixed_list) return;
  has_one_server_ = map->members.size() == 1;
  if (!has_one_server_) list_id_ = proto::ListId(map->Addresses());
}

Status Context::Register(std::span<char> buffer) {
  const std::lock_guard lock(ForkDetector::Mutex());
  LEASEKV_RETURN_IF_ERROR(buffers_.Add(buffer));
  buffers_version_ = buffers_.version();
  return {};
}

Status Context::Unregister(std::span<char> buffer) {
  const std::lock_guard lock(ForkDetector::Mutex());
  LEASEKV_RETURN_IF_ERROR(buffers_.Remove(buffer));
  buffers_version_ = buffers_.version();
  return {};
}

RegisteredBuffers Context::buffers() const {
  const std::lock_guard lock(ForkDetector::Mutex());
  return buffers_;
}

Result<std::shared_ptr<AddressCache>> Context::AddressesOf(const proto::Geometry& geometry,
                                                           size_t servers) {
  const std::lock_guard lock(ForkDetector::Mutex());
  std::erase_if(addresses_, [](const auto& entry) { return entry.second.expired(); });
  // A server keeps its seed when it restarts with another size.
  std::weak_ptr<AddressCache>& known = addresses_[geometry.hash_seed ^ geometry.region_bytes];
  if (auto shared = known.lock()) return shared;
  Mapping memory;
  if (const size_t all = options_.address_cache_bytes; all != 0) {
    const size_t share = std::max(all / servers, std::min(all, kLeastAddressCacheBytes));
    // Twice the index is enough for every key, and a smaller table has fewer cache misses.
    const uint64_t enough = 2 * geometry.bucket_count * sizeof(proto::Bucket);
    LEASEKV_ASSIGN_OR_RETURN(memory, Mapping::Private(std::min(share, enough)));
    if (options_.numa_node) LEASEKV_RETURN_IF_ERROR(memory.PreferNode(*options_.numa_node));
  }
  auto made = std::make_shared<AddressCache>(std::move(memory));
  known = made;
  return made;
}

CoreCounters& Context::NewCounters() {
  const std::lock_guard lock(ForkDetector::Mutex());
  return counters_.emplace_back();
}

Counters Context::counters() const {
  const std::lock_guard lock(ForkDetector::Mutex());
  Counters sum;
  for (const CoreCounters& counters : counters_) counters.AddTo(sum);
  return sum;
}

void Context::OnConnect(const Link& link) {
  const std::lock_guard lock(ForkDetector::Mutex());
  transport_ = link.transport;
  transport_reason_ = &*reasons_.insert(link.reason).first;
}

}  // namespace leasekv::client
