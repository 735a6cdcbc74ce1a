#pragma once

#include "server/engine/change.h"
#include "server/engine/chosen_version.h"
#include "server/net/memcached/command.h"

namespace leasekv::server::memcached {

// A record's marks.
inline constexpr uint8_t kStale = 1;
inline constexpr uint8_t kRefillTaken = 2;  // A client has been told to fetch a new value.
inline constexpr uint8_t kFetched = 4;

// The number that this port shows for a version, and compares.
inline uint64_t CasOf(uint64_t version) { return version & ~kChosenVersionBit; }

// What a reply says, beyond the record as the command leaves it.
struct Findings {
  bool created = false;
  bool won_refill = false;
  uint8_t marks = 0;            // Before the command.
  Duration idle{0};             // Since the server last heard of the record.
  std::optional<Duration> ttl;  // Where the t flag stands among those that change it.
};

// The Rule of a command that has a key. A counter's new value goes into `count`.
Change Decide(const Command& command, const proto::RecordHeader* current, ServerTime now,
              Findings& findings, std::string& count);

}  // namespace leasekv::server::memcached
