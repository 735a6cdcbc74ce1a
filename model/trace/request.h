#pragma once

#include <cstdint>
#include <optional>

#include "common/clock.h"
#include "model/trace/prefix.h"

namespace leasekv::model {

enum class Op : uint8_t {
  kGetOrFill,  // A read whose miss is followed by a set, with the request's size and TTL.
  kGet,        // A read whose miss is final.
  kSet,
  kAdd,      // A set, if the key is absent.
  kReplace,  // A set, if the key is present.
  kAppend,   // If the key is present, it grows by the request's size and keeps its TTL.
  kDelete,
};

struct Request {
  bool reads() const { return op == Op::kGetOrFill || op == Op::kGet; }

  uint64_t key = 0;
  uint32_t size = 1;  // Bytes, or 1 when capacity is a count of records.
  Op op = Op::kGetOrFill;
  bool size_includes_key = false;
  Page page = Page::kNone;
  Duration ttl = 0ns;  // Zero means never.
  // Since the trace began. Either every request of a trace has one, and they never go back, or none
  // has.
  std::optional<Duration> time;
};

}  // namespace leasekv::model
