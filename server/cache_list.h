#pragma once

#include <filesystem>

#include "common/transport/endpoint.h"
#include "server/engine/list_membership.h"

namespace leasekv::server {

// Saves a cache's fixed list in a file under `folder`, and restores it after a restart. The list's
// other servers still hold their records, which would go stale if this server took writes under
// another list. If none of them is running, the saved list is dropped.
void KeepCacheList(ListMembership& list, const std::filesystem::path& folder,
                   const Endpoint& endpoint);

}  // namespace leasekv::server
