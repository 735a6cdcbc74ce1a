#include <hiredis/hiredis.h>

#include "bench/targets/peer_connection.h"
#include "bench/targets/targets.h"

namespace leasekv::bench {
namespace {

struct Free {
  void operator()(redisReader* reader) const { redisReaderFree(reader); }
  void operator()(redisReply* reply) const { freeReplyObject(reply); }
};
using Reader = std::unique_ptr<redisReader, Free>;
using Reply = std::unique_ptr<redisReply, Free>;

Status Unexpected(std::string_view what) {
  return Error(Code::kProtocolError, "unexpected reply: ", Escape(what),
               "; check that --server names a Redis that needs no password");
}

Status TakeValue(const redisReply& reply, std::string* value) {
  value->clear();
  if (reply.type == REDIS_REPLY_NIL) return Status(Code::kNotFound);
  if (reply.type != REDIS_REPLY_STRING) return Unexpected("not a string");
  value->assign(reply.str, reply.len);
  return {};
}

class RedisTarget final : public Target {
 public:
  RedisTarget(PeerConnection connection, Reader reader)
      : connection_(std::move(connection)), reader_(std::move(reader)) {}

  Status Get(std::string_view key, std::string* value) override {
    LEASEKV_ASSIGN_OR_RETURN(const Reply reply, Fetch("GET", {&key, 1}));
    return TakeValue(*reply, value);
  }

  void GetBatch(std::span<const std::string_view> keys, std::vector<GetResult>* results) override {
    Result<Reply> reply = Fetch("MGET", keys);
    if (reply.ok() && (*reply)->elements != keys.size()) reply = Unexpected("not one value a key");
    results->resize(keys.size());
    for (size_t i = 0; i < keys.size(); ++i) {
      GetResult& result = (*results)[i];
      result.status = reply.ok() ? TakeValue(*(*reply)->element[i], &result.value) : reply.status();
    }
  }

  Status Set(std::string_view key, std::string_view value, Duration ttl) override {
    AppendSet({key, value}, ttl, "");
    return Call().status();
  }

  Status Apply(Edit edit, std::string_view key, std::string_view value, Duration ttl) override {
    if (edit == Edit::kDelete) return Command({"DEL", key}).status();
    if (edit == Edit::kAppend) {
      // APPEND would create a missing key, so check first.
      LEASEKV_ASSIGN_OR_RETURN(const Reply exists, Command({"EXISTS", key}));
      return exists->integer == 0 ? Status() : Command({"APPEND", key, value}).status();
    }
    AppendSet({key, value}, ttl, edit == Edit::kAdd ? "NX" : "XX");
    return Call().status();
  }

  void SetBatch(std::span<const KeyValue> items, Duration ttl,
                std::vector<Status>* results) override {
    if (ttl == 0ns) {
      Begin(1 + 2 * items.size(), {"MSET"});
      for (const auto& [key, value] : items) Append({key, value});
      return results->assign(items.size(), Call().status());
    }
    // MSET takes no TTL, so these are pipelined.
    for (const KeyValue& item : items) AppendSet(item, ttl, "");
    results->clear();
    for (size_t i = 0; i < items.size(); ++i) {
      results->push_back((i == 0 ? Call() : TakeReply()).status());
    }
  }

  std::string_view transport() const override { return connection_.transport(); }
  Counters counters() const override { return counters_; }

 private:
  using Words = std::initializer_list<std::string_view>;

  Result<Reply> Fetch(std::string_view command, std::span<const std::string_view> keys) {
    counters_.gets += keys.size();
    ++counters_.messages;
    Begin(1 + keys.size(), {command});
    for (const std::string_view key : keys) Append({key});
    return Call();
  }

  Result<Reply> Command(Words words) {
    Begin(words.size(), words);
    return Call();
  }

  void AppendSet(const KeyValue& item, Duration ttl, std::string_view condition) {
    Begin(3 + (ttl > 0ns ? 2 : 0) + (condition.empty() ? 0 : 1), {"SET", item.key, item.value});
    if (ttl > 0ns) Append({"PX", StrCat(std::chrono::ceil<std::chrono::milliseconds>(ttl) / 1ms)});
    if (!condition.empty()) Append({condition});
  }

  // Starts a command of `count` words in request_. hiredis's own formatting would allocate.
  void Begin(size_t count, Words first_words) {
    request_.append("*").append(std::to_string(count)).append("\r\n");
    Append(first_words);
  }

  void Append(Words words) {
    for (const std::string_view word : words) {
      request_.append("$").append(std::to_string(word.size())).append("\r\n");
      request_.append(word).append("\r\n");
    }
  }

  // Sends the commands in request_, and takes the first reply.
  Result<Reply> Call() {
    const Status sent = connection_.Send(request_);
    request_.clear();
    return sent.ok() ? TakeReply() : sent;
  }

  Result<Reply> TakeReply() {
    void* parsed = nullptr;
    while (redisReaderGetReply(reader_.get(), &parsed) == REDIS_OK && parsed == nullptr) {
      if (connection_.Unread().empty()) LEASEKV_RETURN_IF_ERROR(connection_.Receive());
      const std::string_view bytes = connection_.Unread();
      redisReaderFeed(reader_.get(), bytes.data(), bytes.size());  // A failure ends the loop.
      connection_.Consume(bytes.size());
    }
    Reply reply(static_cast<redisReply*>(parsed));
    if (reply == nullptr) return Unexpected(reader_->errstr);
    if (reply->type != REDIS_REPLY_ERROR) return reply;
    const std::string_view text(reply->str, reply->len);
    if (!text.starts_with("OOM")) return Unexpected(text);
    return Error(Code::kNoRoom, "Redis says ", Quote(text),
                 "; give it a --maxmemory-policy that evicts");
  }

  PeerConnection connection_;
  Reader reader_;
  std::string request_;
  Counters counters_;
};

}  // namespace

Result<std::unique_ptr<Target>> OpenRedis(const std::string& address, Duration timeout) {
  PeerConnection connection("Redis", timeout);
  LEASEKV_RETURN_IF_ERROR(connection.Open(address));
  Reader reader(redisReaderCreate());
  if (reader == nullptr) return SystemError("set up hiredis", ENOMEM);
  return std::make_unique<RedisTarget>(std::move(connection), std::move(reader));
}

}  // namespace leasekv::bench
