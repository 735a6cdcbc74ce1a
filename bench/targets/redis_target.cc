#include <fcntl.h>
#include <hiredis/hiredis.h>
#include <sys/socket.h>

#include <array>

#include "bench/targets/peer_socket.h"
#include "bench/targets/targets.h"
#include "common/transport/brief_poll.h"

namespace leasekv::bench {
namespace {

struct Free {
  void operator()(redisContext* context) const { redisFree(context); }
  void operator()(redisReply* reply) const { freeReplyObject(reply); }
};
using Context = std::unique_ptr<redisContext, Free>;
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
  RedisTarget(Context context, std::string_view transport)
      : context_(std::move(context)), transport_(transport) {}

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
    request_.clear();
    AppendSet({key, value}, ttl, "");
    return Call().status();
  }

  Status Apply(Edit edit, std::string_view key, std::string_view value, Duration ttl) override {
    if (edit == Edit::kDelete) return Command("DEL", {key}).status();
    if (edit == Edit::kAppend) {
      // APPEND would create a missing key, so check first.
      LEASEKV_ASSIGN_OR_RETURN(const Reply exists, Command("EXISTS", {key}));
      return exists->integer == 0 ? Status() : Command("APPEND", {key, value}).status();
    }
    request_.clear();
    AppendSet({key, value}, ttl, edit == Edit::kAdd ? "NX" : "XX");
    return Call().status();
  }

  void SetBatch(std::span<const KeyValue> items, Duration ttl,
                std::vector<Status>* results) override {
    if (ttl == 0ns) return results->assign(items.size(), MultiSet(items));
    // MSET takes no TTL, so these are pipelined.
    request_.clear();
    for (const KeyValue& item : items) AppendSet(item, ttl, "");
    results->clear();
    for (size_t i = 0; i < items.size(); ++i) {
      results->push_back((i == 0 ? Call() : TakeReply()).status());
    }
  }

  std::string_view transport() const override { return transport_; }
  Counters counters() const override { return counters_; }

 private:
  Result<Reply> Fetch(std::string_view command, std::span<const std::string_view> keys) {
    counters_.gets += keys.size();
    ++counters_.messages;
    Begin(command, keys.size());
    for (const std::string_view key : keys) Append(key);
    return Call();
  }

  Result<Reply> Command(std::string_view command,
                        std::initializer_list<std::string_view> arguments) {
    Begin(command, arguments.size());
    for (const std::string_view argument : arguments) Append(argument);
    return Call();
  }

  Status MultiSet(std::span<const KeyValue> items) {
    Begin("MSET", 2 * items.size());
    for (const auto& [key, value] : items) {
      Append(key);
      Append(value);
    }
    return Call().status();
  }

  // The request is built here because hiredis's own formatting allocates for each command.
  void Begin(std::string_view command, size_t arguments) {
    request_.clear();
    AppendCommand(command, arguments);
  }

  void AppendCommand(std::string_view command, size_t arguments) {
    request_.append("*").append(std::to_string(1 + arguments)).append("\r\n");
    Append(command);
  }

  void AppendSet(const KeyValue& item, Duration ttl, std::string_view condition) {
    AppendCommand("SET", 2 + (ttl > 0ns ? 2 : 0) + (condition.empty() ? 0 : 1));
    Append(item.key);
    Append(item.value);
    if (ttl > 0ns) {
      Append("PX");
      Append(std::to_string(std::chrono::ceil<std::chrono::milliseconds>(ttl).count()));
    }
    if (!condition.empty()) Append(condition);
  }

  void Append(std::string_view argument) {
    request_.append("$").append(std::to_string(argument.size())).append("\r\n");
    request_.append(argument).append("\r\n");
  }

  // Polls briefly before it blocks, as leasekv's client does, so that only the servers differ.
  bool SendAndPoll() {
    for (int done = 0; done == 0;) {
      if (redisBufferWrite(context_.get(), &done) != REDIS_OK) return false;
    }
    std::array<char, 16'384> bytes;
    ssize_t got = 0;
    brief_poll_.Try([&] {
      got = recv(context_->fd, bytes.data(), bytes.size(), MSG_DONTWAIT);
      return got >= 0 || errno != EAGAIN;
    });
    return got <= 0 || redisReaderFeed(context_->reader, bytes.data(), got) == REDIS_OK;
  }

  Status NoteBroken() {
    const int error = context_->err == REDIS_ERR_EOF ? 0 : errno;
    broken_ = context_->err == REDIS_ERR_PROTOCOL ? Unexpected(context_->errstr)
                                                  : PeerFailure("Redis", error);
    return broken_;
  }

  // Sends request_, and takes the first reply.
  Result<Reply> Call() {
    if (!broken_.ok()) return broken_;
    if (redisAppendFormattedCommand(context_.get(), request_.data(), request_.size()) != REDIS_OK ||
        !SendAndPoll()) {
      return NoteBroken();
    }
    return TakeReply();
  }

  Result<Reply> TakeReply() {
    void* received = nullptr;
    if (!broken_.ok()) return broken_;
    if (redisGetReply(context_.get(), &received) != REDIS_OK) return NoteBroken();
    Reply reply(static_cast<redisReply*>(received));
    if (reply->type != REDIS_REPLY_ERROR) return reply;
    const std::string_view text(reply->str, reply->len);
    if (!text.starts_with("OOM")) return Unexpected(text);
    return Error(Code::kNoRoom, "Redis says ", Quote(text),
                 "; give it a --maxmemory-policy that evicts");
  }

  Context context_;
  std::string_view transport_;
  std::string request_;
  BriefPoll brief_poll_;
  Status broken_;
  Counters counters_;
};

}  // namespace

Result<std::unique_ptr<Target>> OpenRedis(const std::string& address, Duration timeout) {
  LEASEKV_ASSIGN_OR_RETURN(const PeerSocket socket, ConnectToPeer(address, timeout));
  // The context closes the descriptor that it is given.
  const int copy = fcntl(socket.fd.get(), F_DUPFD_CLOEXEC, 0);
  if (copy < 0) return SystemError("duplicate a socket");
  Context context(redisConnectFd(copy));
  if (context == nullptr) return SystemError("set up hiredis", ENOMEM);
  return std::make_unique<RedisTarget>(std::move(context), socket.transport);
}

}  // namespace leasekv::bench
