#pragma once

#include "common/cluster/shard_map.h"
#include "common/result.h"

// The JSON that etcd holds. `key` is named in a failure.

namespace leasekv::cluster {

std::string FormatId(uint64_t id);

std::string EncodeMember(const Member& member);
Result<Member> DecodeMember(std::string_view key, std::string_view text);

std::string EncodeMap(const ShardMap& map, int protocol);
Result<ShardMap> DecodeMap(std::string_view key, std::string_view text, int64_t epoch,
                           int protocol);

}  // namespace leasekv::cluster
