#pragma once

#include <filesystem>

#include "common/transport/endpoint.h"
#include "server/engine/list_membership.h"
#include "server/net/access.h"

namespace leasekv::server {

// Saves a cache's fixed list in a file under `folder`, and restores it after a restart. The list's
// other servers still hold their records, which would go stale if this server took writes under
// another list. If none of them is running, the saved list is dropped. A server that has kept
// its records gives their list as `kept`.
void KeepCacheList(ListMembership& list, const std::filesystem::path& folder,
                   const Endpoint& endpoint, const std::optional<ListMembership::Assignment>& kept);

// Fails if that list was being changed, or one of its other servers now has another.
Status ConfirmList(const ListMembership::Assignment& assignment, const Tokens& tokens);

}  // namespace leasekv::server
