#pragma once

#include <chrono>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <optional>
#include <string>
#include <string_view>

#include "leasekv/local_cache.h"
#include "leasekv/status.h"

namespace leasekv {

enum class Transport {
  // The first of kShm, kRdma and kTcp that works. It moves up later if it can. The others never
  // fall back.
  kAuto,
  kShm,  // Shared memory, on the server's own host.
  kRdma,
  kTcp,
};

// Between a Transport and "auto", "shm", "rdma" or "tcp".
std::string_view TransportName(Transport transport);
Status ParseTransport(std::string_view name, Transport* transport);

struct Options {
  Transport transport = Transport::kAuto;

  // The token in the server's --auth_token_file, if it has one, or in its --admin_token_file.
  // It is never sent. The server must prove that it has it too, and tcp is then encrypted.
  std::string auth_token;

  // How long Open, or a call that sets no timeout of its own, may take, name look-ups and
  // reconnection included. A server that has just replaced another holds calls for up to 2 s.
  std::chrono::nanoseconds timeout = std::chrono::seconds(5);

  // Memory for remembering where records are, at 8 bytes a key. A remembered key takes one READ,
  // any other two. Zero remembers nothing.
  size_t address_cache_bytes = size_t{16} << 20;

  // Serves hot keys from this process's memory. None by default.
  std::shared_ptr<LocalCache> local_cache;

  // If false, every GET is a request to the server, as it always is on tcp.
  bool one_sided_gets = true;

  // The RDMA device to connect from, such as "mlx5_0". If empty, the route to the server decides.
  std::string rdma_device;

  // The RoCE traffic class: four times the DSCP. By default, the server's --rdma_traffic_class.
  std::optional<uint8_t> rdma_traffic_class;

  // The NUMA node for the address cache and the RDMA buffers.
  std::optional<int> numa_node;

  // If set, a call that waits asks this every 50 ms, on its own thread. True ends the call as its
  // timeout would. It must not use the client.
  std::function<bool()> cancelled;
};

struct CallOptions {
  std::optional<std::chrono::nanoseconds> timeout;
};

struct WriteOptions {
  // The key is gone after this long, up to 10 years. Zero means never.
  std::chrono::nanoseconds ttl{0};

  // Stored with the value and returned in RecordInfo. The server gives them no meaning.
  uint32_t flags = 0;

  std::optional<std::chrono::nanoseconds> timeout;

  // The value is not evicted for this long, up to a minute. It can still be written, deleted or
  // ended by its TTL. If no more memory can be promised it is stored anyway, with kNotLeased.
  std::chrono::nanoseconds lease_for{0};

  // The key that this one follows in a chain, as a page of a prompt follows the page before it. If
  // one server has both, it does not evict that key before this one.
  std::string_view after;
  // In a batch, each item follows the one before it. The first follows `after`.
  bool chain = false;
};

struct LoadOptions {
  // For the value that is loaded, as in WriteOptions.
  std::chrono::nanoseconds ttl{0};
  uint32_t flags = 0;

  // A loader that takes longer is presumed dead, and another caller runs its own. Up to 10 minutes.
  std::chrono::nanoseconds load_limit = std::chrono::seconds(10);

  // For each request. A caller waits for others' loaders for this long plus two load limits.
  std::optional<std::chrono::nanoseconds> timeout;
};

struct PrefixOptions {
  // As in WriteOptions. A key that cannot be promised ends the prefix.
  std::chrono::nanoseconds lease_for{0};

  std::optional<std::chrono::nanoseconds> timeout;
};

}  // namespace leasekv
