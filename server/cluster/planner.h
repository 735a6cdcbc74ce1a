#pragma once

#include "common/cluster/shard_map.h"

namespace leasekv::server {

// The map that should follow `map`, given the members that live, which were read after it.
//
// Only a shard whose owner is gone changes hands here. The others are given targets, until each
// member is to have its weight's share, and their owners hand them over. A move is called off only
// if its target is gone.
cluster::ShardMap Plan(const cluster::ShardMap& map, std::vector<cluster::Member> living);

}  // namespace leasekv::server
