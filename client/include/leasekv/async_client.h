#pragma once

#include <functional>
#include <memory>
#include <string>

#include "leasekv/client.h"

namespace leasekv {

// A Client whose calls return at once, and report through a callback. Any thread may call it.
//
// It has one connection and one thread. That thread takes the calls in order, sends those that have
// gathered as batches, and runs the callbacks, which may make further calls but must not block or
// throw. Each timeout counts from its call. A call whose time runs out while it waits is reported
// at once, ahead of earlier ones.
//
// A call returns an error, and its callback never runs, if kMaxWaiting calls are unfinished, or in
// the child after fork.
class AsyncClient {
 public:
  static constexpr size_t kMaxWaiting = 65'536;

  static Status Open(const Options& options, std::string_view address,
                     std::unique_ptr<AsyncClient>* client);

  AsyncClient(const AsyncClient&) = delete;
  AsyncClient& operator=(const AsyncClient&) = delete;
  ~AsyncClient();  // Finishes the calls that were made. Not from a callback.

  Status Get(std::string key, std::function<void(GetResult)> done, const CallOptions& options = {});
  Status Set(std::string key, std::string value, std::function<void(Status)> done,
             const WriteOptions& options = {});
  Status Delete(std::string key, std::function<void(Status)> done, const CallOptions& options = {});

  // Waits until no call is unfinished. Not from a callback.
  void Drain();

  // The library's own, and no part of the API.
  class Impl;
  explicit AsyncClient(std::unique_ptr<Impl> impl);

 private:
  std::unique_ptr<Impl> impl_;
};

}  // namespace leasekv
