#pragma once

#include <string>

#include "client/destination.h"
#include "client/registered_buffers.h"
#include "common/clock.h"
#include "leasekv/client.h"
#include "proto/server_list.h"

namespace leasekv::client {

// What belongs to a Client, however many servers it talks to.
struct Context {
  bool IsCancelled() const { return options.cancelled && options.cancelled(); }

  const Options options;
  Clock& clock;
  uint64_t list_id = proto::kAloneList;  // Each new connection declares it.
  Counters counters;
  RegisteredBuffers buffers;
  Transport transport = Transport::kTcp;  // Of the latest connection.
  std::string transport_reason;
};

// One key to look up, and where its results go.
struct Get {
  std::string_view key;
  Destination value;
  RecordInfo* info;  // May be null.
  Status* status;
};

}  // namespace leasekv::client
