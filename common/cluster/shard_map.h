#pragma once

#include <cstdint>
#include <span>
#include <string>
#include <vector>

#include "common/clock.h"
#include "common/hash.h"

namespace leasekv::cluster {

// Every client and server must agree on these three, so they never change.
inline constexpr size_t kShards = 4096;

// For a fixed list of servers.
inline size_t ShardOfWholeKey(std::string_view key) {
  return Spread(Hash(key, /*seed=*/0x6c656173656b76), kShards);
}

// For a cluster. As in Redis Cluster, only a key's first {tag} counts, unless that is empty.
inline size_t ShardOf(std::string_view key) {
  const size_t open = key.find('{');
  const size_t close = key.find('}', open);
  const bool has_tag = close != std::string_view::npos && close > open + 1;
  return ShardOfWholeKey(has_tag ? key.substr(open + 1, close - open - 1) : key);
}

// One life of a server in a cluster.
struct Member {
  uint64_t id = 0;
  std::string address;
  uint64_t weight = 1;
  bool draining = false;
  bool stopping = false;      // It drains because it has been told to stop.
  Duration term{0};           // How long a challenge to it must stand.
  uint64_t lost_records = 0;  // At most, since it began to drain. Only the map has this.

  bool operator==(const Member&) const = default;
};

struct ShardMap {
  static constexpr uint16_t kNobody = UINT16_MAX;

  // The numbers are places in `members`.
  struct Place {
    uint16_t owner = kNobody;
    uint16_t target = kNobody;  // Who the owner is to hand the shard to.
    int64_t move = 0;           // Names that handover: the epoch that it was planned from.

    bool operator==(const Place&) const = default;
  };

  // For a fixed list of servers. Their order does not matter, and adding or dropping one moves only
  // its share.
  static ShardMap Of(std::span<const std::string> addresses);

  uint16_t NumberOf(uint64_t id) const;
  std::vector<std::string> Addresses() const;  // Each once, though two lives of a server share one.
  const Member* Find(std::string_view address) const;
  size_t PlaceOf(std::string_view key) const {
    return is_fixed_list ? ShardOfWholeKey(key) : ShardOf(key);
  }
  const Member* OwnerOf(std::string_view key) const {
    const uint16_t owner = places[PlaceOf(key)].owner;
    return owner == kNobody ? nullptr : &members[owner];
  }

  bool operator==(const ShardMap&) const = default;

  int64_t epoch = 0;  // Its revision in etcd. Zero if it is not there.
  std::vector<Member> members;
  std::vector<Place> places{kShards};
  std::string cluster;  // The full name that its members answer to. Empty for a fixed list.
  bool is_fixed_list = false;
};

}  // namespace leasekv::cluster
