#include "tests/sim/memcached_client.h"

namespace leasekv::sim {

Status MemcachedClient::Get(Key key, std::string* value, RecordInfo* info,
                            const CallOptions& options) {
  GetResult result = Ask({.op = proto::Op::kGet, .key = key}, options.timeout);
  *value = std::move(result.value);
  *info = result.info;
  return result.status;
}

void MemcachedClient::GetBatch(std::span<const Key> keys, std::vector<GetResult>* results,
                               const CallOptions& options) {
  std::vector<proto::Command> commands;
  for (const Key key : keys) commands.push_back({.op = proto::Op::kGet, .key = key});
  *results = AskAll(commands, options.timeout);
}

std::vector<Status> MemcachedClient::SetBatch(std::span<const KeyValue> items,
                                              const WriteOptions& options) {
  std::vector<proto::Command> commands;
  for (const auto& [key, value] : items)
    commands.push_back({proto::Op::kSet, options.flags, key, value});
  std::vector<Status> results;
  for (GetResult& result : AskAll(commands, options.timeout))
    results.push_back(std::move(result.status));
  return results;
}

Status MemcachedClient::Set(Key key, std::string_view value, const WriteOptions& options) {
  return Ask({proto::Op::kSet, options.flags, key, value}, options.timeout).status;
}

Status MemcachedClient::Add(Key key, std::string_view value, const WriteOptions& options) {
  return Ask({proto::Op::kAdd, options.flags, key, value}, options.timeout).status;
}

Status MemcachedClient::CompareAndSet(Key key, std::string_view value, uint64_t version,
                                      const WriteOptions& options) {
  proto::Command command{proto::Op::kCompareAndSet, options.flags, key, value};
  command.version = version;
  return Ask(command, options.timeout).status;
}

Status MemcachedClient::Append(Key key, std::string_view tail, const CallOptions& options) {
  const Status status =
      Ask({.op = proto::Op::kAppend, .key = key, .value = tail}, options.timeout).status;
  return status.code() == Code::kAlreadyExists ? Status(Code::kNotFound) : status;
}

Status MemcachedClient::Increment(Key key, uint64_t amount, uint64_t* count,
                                  const CallOptions& options) {
  const GetResult result =
      Ask({.op = proto::Op::kIncrement, .key = key, .version = amount}, options.timeout);
  if (result.status.ok()) *count = std::stoull(result.value);
  return result.status;
}

Status MemcachedClient::Delete(Key key, const CallOptions& options) {
  return Ask({.op = proto::Op::kDelete, .key = key}, options.timeout).status;
}

GetResult MemcachedClient::Ask(const proto::Command& command, std::optional<Duration> timeout) {
  return AskAll({&command, 1}, timeout).front();
}

std::vector<GetResult> MemcachedClient::AskAll(std::span<const proto::Command> commands,
                                               std::optional<Duration> timeout) {
  Deadline deadline(host_, timeout.value_or(5s));
  if (!stream_.is_open()) {
    if (const Status opened = stream_.Open(deadline); !opened.ok())
      return std::vector(commands.size(), GetResult{opened});
    dialect_ = world_.dice.OneOf({kMetaDialect, kBinaryDialect});
  }
  std::string requests;
  for (const proto::Command& command : commands) requests += dialect_.request(command);
  std::vector<GetResult> results;
  stream_.Exchange(std::move(requests), deadline, [&](std::string& input) {
    while (results.size() < commands.size()) {
      std::optional<GetResult> reply = dialect_.take_reply(input);
      if (!reply) return false;
      world_.tally.Add(Seen::kMemcachedCall);
      results.push_back(std::move(*reply));
    }
    return true;
  });
  const bool writes = std::ranges::any_of(commands, &proto::Command::writes);
  results.resize(commands.size(), {Status(writes ? Code::kUnknownOutcome : Code::kUnavailable)});
  return results;
}

}  // namespace leasekv::sim
