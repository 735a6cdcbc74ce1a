#include "tests/sim/memcached_client.h"

#include "tests/sim/memcached_port.h"

namespace leasekv::sim {

Status MemcachedClient::Get(Key key, std::string* value, RecordInfo* info,
                            const CallOptions& options) {
  LEASEKV_RETURN_IF_ERROR(Ask(StrCat("mg ", key, " v f c\r\n"), /*writes=*/false, options.timeout));
  *value = value_;
  info->flags = std::stoull(line_.substr(line_.find(" f") + 2));
  info->version = std::stoull(line_.substr(line_.find(" c") + 2));
  return {};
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
  return Ask(StrCat("ms ", key, " ", value.size(), " ", flags, "\r\n", value, "\r\n"),
             /*writes=*/true, timeout);
}

Status MemcachedClient::Ask(std::string request, bool writes, std::optional<Duration> timeout) {
  Deadline deadline(host_, timeout.value_or(5s));
  if (!channel_) {
    LEASEKV_ASSIGN_OR_RETURN(client::Link link, dialer_->Dial(deadline));
    channel_ = std::move(link.channel);
    input_.clear();
  }
  while (channel_->status().ok() && !deadline.Passed()) {
    while (!request.empty() && channel_->HasRoom()) {
      // A stream may be cut anywhere.
      const size_t size =
          world_.dice.Chance(0.2) ? world_.dice.Between(1, 20) : proto::kMaxRequestBody;
      channel_->Send(kStreamMark, std::string_view(request).substr(0, size));
      request.erase(0, size);
    }
    channel_->Flush();
    channel_->Wait(/*for_room=*/!request.empty(), deadline);
    while (const std::optional<std::string_view> message = channel_->Receive())
      input_ += message->substr(kStreamMark.size());
    if (request.empty() && TakeReply()) return Outcome();
  }
  channel_.reset();
  return Status(writes ? Code::kUnknownOutcome : Code::kUnavailable);
}

bool MemcachedClient::TakeReply() {
  const size_t end = input_.find("\r\n");
  if (end == std::string::npos) return false;
  line_ = input_.substr(0, end);
  if (line_.starts_with("VA ")) {
    const size_t size = std::stoull(line_.substr(3));
    if (input_.size() < end + size + 4) return false;
    value_ = input_.substr(end + 2, size);
  }
  input_.clear();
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
