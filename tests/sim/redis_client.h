#pragma once

#include "tests/sim/stream_client.h"

namespace leasekv::sim {

using RedisCommand = std::vector<std::string>;

struct RedisReply {
  Status status;     // kNotFound for a null.
  std::string text;  // Of a string or a number.
  std::vector<RedisReply> items;
};

// Speaks RESP2 or RESP3, by chance for each connection.
class RedisClient {
 public:
  RedisClient(World& world, Host& host, Line& line)
      : world_(world), host_(host), stream_(world, line, Port::kRedis) {}

  // Pipelines the commands. One that gets no reply has kUnknownOutcome.
  std::vector<RedisReply> Ask(std::span<const RedisCommand> commands, Duration timeout);

  // The same between MULTI and EXEC. If that fails as a whole, each reply is the failure, which is
  // kVersionMismatch if a watched key has changed.
  std::vector<RedisReply> Transact(std::vector<RedisCommand> commands, Duration timeout);

  void Close() { stream_.Close(); }

 private:
  World& world_;
  Host& host_;
  StreamClient stream_;
};

}  // namespace leasekv::sim
