#include "tests/sim/redis_client.h"

namespace leasekv::sim {
namespace {

std::string RespRequest(const RedisCommand& command) {
  std::string bytes = StrCat("*", command.size(), "\r\n");
  for (const std::string& word : command) bytes += StrCat("$", word.size(), "\r\n", word, "\r\n");
  return bytes;
}

Status StatusOfError(std::string_view text) {
  constexpr auto kCodes = std::to_array<std::pair<std::string_view, Code>>({
      {"OOM ", Code::kNoRoom},
      {"CROSSSLOT ", proto::kCrossShard},
      {"ERR Protocol error", Code::kProtocolError},
      {"ERR syntax", Code::kProtocolError},
      {"ERR unknown command", Code::kProtocolError},
      {"ERR value is not", Code::kProtocolError},
      {"ERR wrong number", Code::kProtocolError},
      {"ERR ", Code::kUnavailable},  // It must have changed nothing.
  });
  if (text.find("may yet take effect") != std::string_view::npos)
    return Status(Code::kUnknownOutcome);
  const auto known = std::ranges::find_if(
      kCodes, [text](const auto& entry) { return text.starts_with(entry.first); });
  return Error(known == kCodes.end() ? Code::kProtocolError : known->second, "the Redis port said ",
               Quote(text));
}

// Gives nothing unless a whole reply is there.
std::optional<RedisReply> TakeRespReply(std::string_view& input) {
  const size_t end = input.find("\r\n");
  if (end == std::string_view::npos) return std::nullopt;
  const char type = input.front();
  RedisReply reply{.text = std::string(input.substr(1, end - 1))};
  input.remove_prefix(end + 2);
  if (type == '+' || type == ':') return reply;
  if (type == '-') return RedisReply{StatusOfError(reply.text)};
  if (type == '_' || reply.text == "-1") return RedisReply{Status(Code::kNotFound)};
  const size_t size = std::stoull(reply.text);
  if (type == '$') {
    if (input.size() < size + 2) return std::nullopt;
    reply.text = input.substr(0, size);
    input.remove_prefix(size + 2);
    return reply;
  }
  while (reply.items.size() < (type == '%' ? 2 * size : size)) {
    std::optional<RedisReply> item = TakeRespReply(input);
    if (!item) return std::nullopt;
    reply.items.push_back(std::move(*item));
  }
  return reply;
}

}  // namespace

std::vector<RedisReply> RedisClient::Ask(std::span<const RedisCommand> commands, Duration timeout) {
  Deadline deadline(host_, timeout);
  bool awaits_hello = false;
  if (!stream_.is_open()) {
    if (const Status opened = stream_.Open(deadline); !opened.ok())
      return std::vector(commands.size(), RedisReply{opened});
    awaits_hello = world_.dice.Chance(0.5);
  }
  std::string requests = awaits_hello ? "HELLO 3\r\n" : "";
  for (const RedisCommand& command : commands) requests += RespRequest(command);
  std::vector<RedisReply> replies;
  stream_.Exchange(std::move(requests), deadline, [&](std::string& input) {
    while (replies.size() < commands.size()) {
      std::string_view rest = input;
      std::optional<RedisReply> reply = TakeRespReply(rest);
      if (!reply) return false;
      input.erase(0, input.size() - rest.size());
      if (std::exchange(awaits_hello, false)) continue;
      if (reply->status.ok()) world_.tally.Add(Seen::kRedisCall);
      replies.push_back(std::move(*reply));
    }
    return true;
  });
  replies.resize(commands.size(), {Status(Code::kUnknownOutcome)});
  return replies;
}

std::vector<RedisReply> RedisClient::Transact(std::vector<RedisCommand> commands,
                                              Duration timeout) {
  const size_t count = commands.size();
  commands.insert(commands.begin(), RedisCommand{"MULTI"});
  commands.push_back({"EXEC"});
  RedisReply exec = std::move(Ask(commands, timeout).back());
  if (exec.status.IsNotFound()) exec.status = Status(Code::kVersionMismatch);
  if (exec.status.ok() && exec.items.size() != count)
    exec.status = Error(Code::kProtocolError, "EXEC gave ", exec.items.size(), " replies");
  if (!exec.status.ok()) return std::vector(count, RedisReply{exec.status});
  world_.tally.Add(Seen::kTransaction);
  return std::move(exec.items);
}

}  // namespace leasekv::sim
