#include "tests/sim/memcached_client.h"

#include "tests/sim/memcached_port.h"

namespace leasekv::sim {

Status MemcachedClient::Get(Key key, std::string* value, RecordInfo* info,
                            const CallOptions& options) {
  std::vector<GetResult> results;
  GetBatch({&key, 1}, &results, options);
  *value = results[0].value;
  *info = results[0].info;
  return results[0].status;
}

void MemcachedClient::GetBatch(std::span<const Key> keys, std::vector<GetResult>* results,
                               const CallOptions& options) {
  std::string requests;
  for (const Key key : keys) requests += StrCat("mg ", key, " v f c\r\n");
  results->clear();
  AskAll(requests, keys.size(), /*writes=*/false, options.timeout, [&](Status status) {
    GetResult& result = results->emplace_back(GetResult{std::move(status)});
    if (!result.status.ok()) return;
    result.value = value_;
    result.info.flags = std::stoull(line_.substr(line_.find(" f") + 2));
    result.info.version = std::stoull(line_.substr(line_.find(" c") + 2));
  });
}

std::vector<Status> MemcachedClient::SetBatch(std::span<const KeyValue> items,
                                              const WriteOptions& options) {
  std::string requests;
  for (const auto& [key, value] : items)
    requests += StoreCommand(key, value, StrCat("F", options.flags));
  std::vector<Status> results;
  AskAll(requests, items.size(), /*writes=*/true, options.timeout,
         [&](Status status) { results.push_back(std::move(status)); });
  return results;
}

Status MemcachedClient::Set(Key key, std::string_view value, const WriteOptions& options) {
  return Store(key, value, StrCat("F", options.flags), options.timeout);
}

Status MemcachedClient::Add(Key key, std::string_view value, const WriteOptions& options) {
  return Store(key, value, StrCat("ME F", options.flags), options.timeout);
}

Status MemcachedClient::CompareAndSet(Key key, std::string_view value, uint64_t version,
                                      const WriteOptions& options) {
  return Store(key, value, StrCat("C", version, " F", options.flags), options.timeout);
}

Status MemcachedClient::Append(Key key, std::string_view tail, const CallOptions& options) {
  const Status status = Store(key, tail, "MA", options.timeout);
  return status.code() == Code::kAlreadyExists ? Status(Code::kNotFound) : status;
}

Status MemcachedClient::Increment(Key key, uint64_t amount, uint64_t* count,
                                  const CallOptions& options) {
  LEASEKV_RETURN_IF_ERROR(
      Ask(StrCat("ma ", key, " v D", amount, "\r\n"), /*writes=*/true, options.timeout));
  *count = std::stoull(value_);
  return {};
}

Status MemcachedClient::Delete(Key key, const CallOptions& options) {
  return Ask(StrCat("md ", key, "\r\n"), /*writes=*/true, options.timeout);
}

Status MemcachedClient::Store(Key key, std::string_view value, const std::string& flags,
                              std::optional<Duration> timeout) {
  return Ask(StoreCommand(key, value, flags), /*writes=*/true, timeout);
}

std::string MemcachedClient::StoreCommand(Key key, std::string_view value,
                                          const std::string& flags) {
  return StrCat("ms ", key, " ", value.size(), " ", flags, "\r\n", value, "\r\n");
}

Status MemcachedClient::Ask(std::string request, bool writes, std::optional<Duration> timeout) {
  Status outcome;
  AskAll(std::move(request), 1, writes, timeout,
         [&](Status status) { outcome = std::move(status); });
  return outcome;
}

void MemcachedClient::AskAll(std::string requests, size_t count, bool writes,
                             std::optional<Duration> timeout,
                             const std::function<void(Status)>& take) {
  Deadline deadline(host_, timeout.value_or(5s));
  if (!channel_) {
    Result<client::Link> link = dialer_->Dial(deadline);
    for (; !link.ok() && count > 0; --count) take(link.status());
    if (!link.ok()) return;
    channel_ = std::move(link->channel);
    input_.clear();
  }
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
    for (; requests.empty() && count > 0 && TakeReply(); --count) take(Outcome());
    if (count == 0) return;
  }
  channel_.reset();
  for (; count > 0; --count) take(Status(writes ? Code::kUnknownOutcome : Code::kUnavailable));
}

bool MemcachedClient::TakeReply() {
  const size_t end = input_.find("\r\n");
  if (end == std::string::npos) return false;
  line_ = input_.substr(0, end);
  size_t taken = end + 2;
  if (line_.starts_with("VA ")) {
    const size_t size = std::stoull(line_.substr(3));
    if (input_.size() < end + size + 4) return false;
    value_ = input_.substr(end + 2, size);
    taken += size + 2;
  }
  input_.erase(0, taken);
  return true;
}

Status MemcachedClient::Outcome() {
  world_.tally.Add(Seen::kMemcachedCall);
  constexpr auto kCodes = std::to_array<std::pair<std::string_view, Code>>({
      {"VA", Code::kOk},
      {"HD", Code::kOk},
      {"EN", Code::kNotFound},
      {"NF", Code::kNotFound},
      {"NS", Code::kAlreadyExists},
      {"EX", Code::kVersionMismatch},
      {"SERVER_ERROR out of memory", Code::kNoRoom},
      {"SERVER_ERROR storage error", Code::kStorageError},
      {"SERVER_ERROR unknown outcome", Code::kUnknownOutcome},
      {"SERVER_ERROR", Code::kUnavailable},  // It must have changed nothing.
  });
  for (const auto& [start, code] : kCodes) {
    if (line_.starts_with(start)) return Status(code);
  }
  return Error(Code::kProtocolError, "the memcached port said ", Quote(line_));
}

}  // namespace leasekv::sim
