#pragma once

#include <optional>

#include "leasekv/client.h"
#include "proto/command.h"

namespace leasekv::sim {

// How a client writes commands for the memcached port, and reads the replies.
struct MemcachedDialect {
  std::string (*request)(const proto::Command& command);
  // Takes a reply off `input`, if a whole one is there. A count comes as decimal text, and an
  // append that finds no key as kAlreadyExists.
  std::optional<GetResult> (*take_reply)(std::string& input);
};

extern const MemcachedDialect kMetaDialect;
extern const MemcachedDialect kBinaryDialect;

}  // namespace leasekv::sim
