#pragma once

#include <atomic>

#include "tests/transports/fixture.h"

// This program replaces a few calls of libc and librdmacm, to show what one host with SoftRoCE
// cannot. Each goes on to the real call unless a test says otherwise.

namespace leasekv {

struct Hooks {
  // An errno, or zero. On a local socket ECONNREFUSED is what a client on another host gets.
  std::atomic<int> local_connect_error = 0;
  std::atomic<int> rdma_connect_error = 0;
  std::atomic<int> rdma_accept_error = 0;
  std::atomic<int> wildcard_listen_error = 0;

  std::atomic<bool> hold_local_connects = false;
  std::atomic<bool> grant_least_inline = false;

  std::atomic<int> held = 0;
  std::atomic<int> local_connects = 0;
  std::atomic<int> rdma_connects = 0;
  std::atomic<rdma_cm_id*> last_connected = nullptr;
};

inline Hooks hooks;

class HookedTest : public TransportTest {
 protected:
  ~HookedTest() override {
    StopServer();
    std::construct_at(&hooks);
  }

  static std::unique_ptr<Client> OpenAuto(const std::string& address, Options options = {}) {
    options.timeout = kTimeout;
    std::unique_ptr<Client> client;
    const Status status = Client::Open(options, address, &client);
    return Must(status.ok() ? Result<std::unique_ptr<Client>>(std::move(client)) : status);
  }
};

// For shm and rdma.
class Upgrades : public HookedTest {};

}  // namespace leasekv
