#pragma once

#include "common/cluster/shard_map.h"

namespace leasekv::server {

// Computes the successor of `map`. `living` is the current members, read after `map` was.
//
// A shard changes owner here only if its owner is gone. Other shards get a target, until each
// member's planned share matches its weight, and their owners then hand them over. A move is
// cancelled only if its target is gone.
cluster::ShardMap Plan(const cluster::ShardMap& map, std::vector<cluster::Member> living);

}  // namespace leasekv::server
