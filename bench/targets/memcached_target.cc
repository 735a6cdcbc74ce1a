#include <algorithm>
#include <ctime>

#include "bench/targets/peer_connection.h"
#include "bench/targets/targets.h"
#include "common/number_text.h"

namespace leasekv::bench {
namespace {

constexpr std::string_view kLineEnd = "\r\n";

// memcached counts whole seconds, and reads a value of more than 30 days as a Unix time.
int64_t ExpiryFor(Duration ttl) {
  const int64_t seconds = std::chrono::ceil<std::chrono::seconds>(ttl).count();
  return ttl <= 30 * 24h ? seconds : std::min<int64_t>(time(nullptr) + seconds, INT32_MAX);
}

Status NotMemcached(std::string_view reply) {
  return Error(Code::kProtocolError, "unexpected reply ", Quote(reply),
               "; check that --server names a memcached");
}

class MemcachedTarget final : public Target {
 public:
  explicit MemcachedTarget(PeerConnection connection) : connection_(std::move(connection)) {}

  Status Get(std::string_view key, std::string* value) override {
    Status found(Code::kNotFound);
    value->clear();
    LEASEKV_RETURN_IF_ERROR(MultiGet({&key, 1}, [&](size_t, std::string_view bytes) {
      value->assign(bytes);
      found = {};
    }));
    return found;
  }

  void GetBatch(std::span<const std::string_view> keys, std::vector<GetResult>* results) override {
    results->resize(keys.size());
    for (GetResult& result : *results) result.status = Status(Code::kNotFound);
    const Status status = MultiGet(keys, [&](size_t index, std::string_view bytes) {
      (*results)[index].value.assign(bytes);
      (*results)[index].status = {};
    });
    if (status.ok()) return;
    for (GetResult& result : *results) result.status = status;
  }

  Status Set(std::string_view key, std::string_view value, Duration ttl) override {
    const KeyValue item = {key, value};
    LEASEKV_RETURN_IF_ERROR(SendWrites("set", {&item, 1}, ttl));
    return ReadWriteReply({"STORED"});
  }

  Status Apply(Edit edit, std::string_view key, std::string_view value, Duration ttl) override {
    const KeyValue item = {key, value};
    if (edit != Edit::kDelete) {
      LEASEKV_RETURN_IF_ERROR(SendWrites(NameOf(edit), {&item, 1}, ttl));
      return ReadWriteReply({"STORED", "NOT_STORED"});
    }
    LEASEKV_RETURN_IF_ERROR(
        connection_.Send(request_.assign("delete ").append(key).append(kLineEnd)));
    return ReadWriteReply({"DELETED", "NOT_FOUND"});
  }

  void SetBatch(std::span<const KeyValue> items, Duration ttl,
                std::vector<Status>* results) override {
    Status broken = SendWrites("set", items, ttl);
    results->resize(items.size());
    for (Status& result : *results) {
      result = broken.ok() ? ReadWriteReply({"STORED"}) : broken;
      if (result.code() != Code::kNoRoom) broken = result;
    }
  }

  std::string_view transport() const override { return connection_.transport(); }
  Counters counters() const override { return counters_; }

 private:
  // Calls on_hit(index, value) for each key found. Hits come in the order of the keys.
  template <typename OnHit>
  Status MultiGet(std::span<const std::string_view> keys, const OnHit& on_hit) {
    counters_.gets += keys.size();
    ++counters_.messages;
    request_ = "get";
    for (const std::string_view key : keys) request_.append(" ").append(key);
    LEASEKV_RETURN_IF_ERROR(connection_.Send(request_.append(kLineEnd)));

    for (auto key = keys.begin();; ++key) {
      LEASEKV_ASSIGN_OR_RETURN(const std::string_view line, ReadLine());
      if (line == "END") return {};
      // VALUE <key> <flags> <bytes>
      constexpr std::string_view kValue = "VALUE ";
      if (!line.starts_with(kValue)) return NotMemcached(line);
      const std::string_view fields = line.substr(kValue.size());
      key = std::find(key, keys.end(), fields.substr(0, fields.find(' ')));
      const auto length = ParseNumber<uint32_t>(line.substr(line.rfind(' ') + 1));
      if (key == keys.end() || !length) return NotMemcached(line);
      LEASEKV_ASSIGN_OR_RETURN(const std::string_view value, ReadBlock(*length));
      on_hit(key - keys.begin(), value);
    }
  }

  Status SendWrites(std::string_view command, std::span<const KeyValue> items, Duration ttl) {
    const std::string expiry = std::to_string(ExpiryFor(ttl));
    request_.clear();
    for (const auto& [key, value] : items) {
      request_.append(command).append(" ").append(key).append(" 0 ").append(expiry);
      request_.append(" ").append(std::to_string(value.size()));
      request_.append(kLineEnd).append(value).append(kLineEnd);
    }
    return connection_.Send(request_);
  }

  Status ReadWriteReply(std::initializer_list<std::string_view> expected) {
    LEASEKV_ASSIGN_OR_RETURN(const std::string_view line, ReadLine());
    if (std::find(expected.begin(), expected.end(), line) != expected.end()) return {};
    if (!line.starts_with("SERVER_ERROR")) return NotMemcached(line);
    return Error(Code::kNoRoom, "memcached says ", Quote(line), "; raise its -I or -m");
  }

  // These two drop the line end that follows. Their views last until the next read or send.
  Result<std::string_view> ReadLine() {
    constexpr size_t kLongestLine = 4 * kKiB;
    while (true) {
      const std::string_view unread = connection_.Unread();
      if (const size_t end = unread.find(kLineEnd); end != unread.npos) return ReadBlock(end);
      if (unread.size() > kLongestLine) return NotMemcached(unread);
      LEASEKV_RETURN_IF_ERROR(connection_.Receive());
    }
  }

  Result<std::string_view> ReadBlock(size_t length) {
    const size_t whole = length + kLineEnd.size();
    while (connection_.Unread().size() < whole) LEASEKV_RETURN_IF_ERROR(connection_.Receive());
    const std::string_view unread = connection_.Unread();
    if (!unread.substr(length).starts_with(kLineEnd)) return NotMemcached(unread);
    connection_.Consume(whole);
    return unread.substr(0, length);
  }

  PeerConnection connection_;
  std::string request_;
  Counters counters_;
};

}  // namespace

Result<std::unique_ptr<Target>> OpenMemcached(const std::string& address, Duration timeout) {
  PeerConnection connection("memcached", timeout);
  LEASEKV_RETURN_IF_ERROR(connection.Open(address));
  return std::make_unique<MemcachedTarget>(std::move(connection));
}

}  // namespace leasekv::bench
