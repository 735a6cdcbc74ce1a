#include <poll.h>
#include <sys/socket.h>

#include <algorithm>
#include <charconv>
#include <climits>
#include <cstring>
#include <ctime>

#include "bench/targets/peer_socket.h"
#include "bench/targets/targets.h"
#include "common/transport/brief_poll.h"
#include "common/units.h"

namespace leasekv::bench {
namespace {

constexpr std::string_view kPeer = "memcached";
constexpr std::string_view kLineEnd = "\r\n";

// memcached counts whole seconds, and reads a value of more than 30 days as a Unix time.
int64_t ExpiryFor(Duration ttl) {
  const int64_t seconds = std::chrono::ceil<std::chrono::seconds>(ttl).count();
  return ttl <= 30 * 24h ? seconds : std::min<int64_t>(time(nullptr) + seconds, INT32_MAX);
}

// Buffers a socket's input, so that a small request costs one send and one receive. The views
// that it returns last until its next call.
class Connection {
 public:
  Connection(Fd fd, Duration timeout)
      : fd_(std::move(fd)),
        timeout_ms_(std::min<int64_t>(std::chrono::ceil<std::chrono::milliseconds>(timeout).count(),
                                      INT_MAX)) {}

  Status Send(std::string_view bytes) {
    while (!bytes.empty()) {
      const ssize_t sent = send(fd_.get(), bytes.data(), bytes.size(), MSG_NOSIGNAL | MSG_DONTWAIT);
      if (sent >= 0) {
        bytes.remove_prefix(sent);
        continue;
      }
      if (errno != EAGAIN) return PeerFailure(kPeer, errno);
      // The server stops reading a long pipeline until we read its replies.
      pollfd events = {.fd = fd_.get(), .events = POLLIN | POLLOUT};
      if (poll(&events, 1, timeout_ms_) == 0) return PeerFailure(kPeer, EAGAIN);
      if ((events.revents & POLLIN) != 0) LEASEKV_RETURN_IF_ERROR(Receive());
    }
    return {};
  }

  // These two drop the line end that follows.
  Result<std::string_view> ReadLine() {
    constexpr size_t kLongestLine = 4 * kKiB;
    while (true) {
      const size_t length = Unread().find(kLineEnd);
      if (length != std::string_view::npos) return ReadBlock(length);
      if (Unread().size() > kLongestLine) return Unexpected(Unread());
      LEASEKV_RETURN_IF_ERROR(Receive());
    }
  }

  Result<std::string_view> ReadBlock(size_t length) {
    while (Unread().size() < length + kLineEnd.size()) LEASEKV_RETURN_IF_ERROR(Receive());
    const std::string_view unread = Unread();
    if (!unread.substr(length).starts_with(kLineEnd)) return Unexpected(unread);
    begin_ += length + kLineEnd.size();
    return unread.substr(0, length);
  }

  static Status Unexpected(std::string_view reply) {
    return Error(Code::kProtocolError, "unexpected reply ", Quote(reply),
                 "; check that --server names a memcached");
  }

 private:
  std::string_view Unread() const { return {buffer_.data() + begin_, end_ - begin_}; }

  Status Receive() {
    if (begin_ > 0) {
      std::memmove(buffer_.data(), buffer_.data() + begin_, end_ - begin_);
      end_ -= std::exchange(begin_, 0);
    }
    if (end_ == buffer_.size()) buffer_.resize(2 * buffer_.size());
    ssize_t got = 0;
    const auto receive = [&](int flags) {
      got = recv(fd_.get(), buffer_.data() + end_, buffer_.size() - end_, flags);
      return got >= 0 || errno != EAGAIN;
    };
    // Polls briefly before it blocks, as leasekv's client does, so that only the servers differ.
    if (!brief_poll_.Try([&] { return receive(MSG_DONTWAIT); })) receive(0);
    if (got < 0 && errno == EINTR) return {};
    if (got <= 0) return PeerFailure(kPeer, got == 0 ? 0 : errno);
    end_ += got;
    return {};
  }

  Fd fd_;
  int timeout_ms_;
  BriefPoll brief_poll_;
  std::vector<char> buffer_ = std::vector<char>(256 * kKiB);
  size_t begin_ = 0;
  size_t end_ = 0;
};

class MemcachedTarget final : public Target {
 public:
  MemcachedTarget(PeerSocket socket, Duration timeout)
      : transport_(socket.transport), connection_(std::move(socket.fd), timeout) {}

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

  std::string_view transport() const override { return transport_; }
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
      LEASEKV_ASSIGN_OR_RETURN(const std::string_view line, connection_.ReadLine());
      if (line == "END") return {};
      // VALUE <key> <flags> <bytes>
      constexpr std::string_view kValue = "VALUE ";
      if (!line.starts_with(kValue)) return Connection::Unexpected(line);
      const std::string_view fields = line.substr(kValue.size());
      key = std::find(key, keys.end(), fields.substr(0, fields.find(' ')));
      uint32_t length = 0;
      const auto parsed =
          std::from_chars(line.data() + line.rfind(' ') + 1, line.data() + line.size(), length);
      if (key == keys.end() || parsed.ec != std::errc()) return Connection::Unexpected(line);
      LEASEKV_ASSIGN_OR_RETURN(const std::string_view value, connection_.ReadBlock(length));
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
    LEASEKV_ASSIGN_OR_RETURN(const std::string_view line, connection_.ReadLine());
    if (std::find(expected.begin(), expected.end(), line) != expected.end()) return {};
    if (!line.starts_with("SERVER_ERROR")) return Connection::Unexpected(line);
    return Error(Code::kNoRoom, "memcached says ", Quote(line), "; raise its -I or -m");
  }

  std::string_view transport_;
  Connection connection_;
  std::string request_;
  Counters counters_;
};

}  // namespace

Result<std::unique_ptr<Target>> OpenMemcached(const std::string& address, Duration timeout) {
  LEASEKV_ASSIGN_OR_RETURN(PeerSocket socket, ConnectToPeer(address, timeout));
  return std::make_unique<MemcachedTarget>(std::move(socket), timeout);
}

}  // namespace leasekv::bench
