#pragma once

#include <filesystem>

#include "common/transport/endpoint.h"
#include "server/engine/list_membership.h"

namespace leasekv::server {

// Lets a cache keep its fixed list through a restart, in a file under `folder`. The list's other
// servers still have their records, which would be outdated by writes to this one under another
// list. Once none of them is running, the list is forgotten.
void KeepCacheList(ListMembership& list, const std::filesystem::path& folder,
                   const Endpoint& endpoint);

}  // namespace leasekv::server
