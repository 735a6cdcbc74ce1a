#include "tests/sim/memcached_client.h"

#include "tests/sim/memcached_port.h"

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
  if (!channel_) {
    Result<client::Link> link = dialer_->Dial(deadline);
    if (!link.ok()) return std::vector(commands.size(), GetResult{link.status()});
    channel_ = std::move(link->channel);
    dialect_ = world_.dice.OneOf({kMetaDialect, kBinaryDialect});
    input_.clear();
  }
  std::string requests;
  for (const proto::Command& command : commands) requests += dialect_.request(command);
  std::vector<GetResult> results;
  while (channel_->status().ok() && !deadline.Passed()) {
    while (!requests.empty() && channel_->HasRoom()) {
      // A stream may be cut anywhere.
      const size_t size =
          world_.dice.Chance(0.2) ? world_.dice.Between(1, 20) : proto::kMaxRequestBody;
      channel_->Send(kStreamMark, std::string_view(requests).substr(0, size));
      requests.erase(0, size);
    }
    channel_->Flush();
    channel_->Wait(/*for_room=*/!requests.empty(), deadline);
    while (const std::optional<std::string_view> message = channel_->Receive())
      input_ += message->substr(kStreamMark.size());
    while (requests.empty() && results.size() < commands.size()) {
      std::optional<GetResult> reply = dialect_.take_reply(input_);
      if (!reply) break;
      world_.tally.Add(Seen::kMemcachedCall);
      results.push_back(std::move(*reply));
    }
    if (results.size() == commands.size()) return results;
  }
  channel_.reset();
  const bool writes = std::ranges::any_of(commands, &proto::Command::writes);
  results.resize(commands.size(), {Status(writes ? Code::kUnknownOutcome : Code::kUnavailable)});
  return results;
}

}  // namespace leasekv::sim
