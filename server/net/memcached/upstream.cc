#include "server/net/memcached/upstream.h"

#include <charconv>

#include "server/net/memcached/login.h"
#include "server/net/memcached/replies.h"

namespace leasekv::server::memcached {
namespace {

// Of the value that follows a reply's line, with its line end.
uint64_t BytesAfter(std::string_view line) {
  const std::string_view kind = TakeWord(line);
  if (kind != "VA" && kind != "VALUE") return 0;
  for (int skipped = 0; kind == "VALUE" && skipped < 2; ++skipped) TakeWord(line);
  const std::string_view size = TakeWord(line);
  uint32_t bytes = 0;
  std::from_chars(size.begin(), size.end(), bytes);
  return bytes + kLineEnd.size();
}

}  // namespace

Upstream::Upstream(Fd socket, std::optional<TlsKey> key, uint64_t cluster_id)
    : stream_(std::move(socket)), cluster_id_(cluster_id) {
  if (key) stream_.ConnectTls(std::move(*key));
}

bool Upstream::tokens_differ() const {
  return asked_to_log_in_ || stream_.status().code() == Code::kPermissionDenied ||
         stream_.clear_reply().starts_with(kNoTokenHere);
}

bool Upstream::IsReady() {
  return !busy_ && !stream_.Fill() && stream_.status().ok() && !stream_.ended();
}

// The answer to "mn" marks the end of the reply, which may be empty. A new link first sends no
// command, since a memcached that has taken the member's address would run it.
void Upstream::Begin(int64_t epoch, std::string_view line, std::optional<std::string_view> data,
                     std::string_view closing) {
  const std::string opening = StrCat(kForwardedWord, " ", epoch, " ", cluster_id_, kLineEnd);
  if (!accepted_) stream_.Write(StrCat(opening, "mn", kLineEnd));
  unsent_lines_ = lines_ = StrCat(opening, line, kLineEnd);
  unsent_data_ = data.value_or("");
  unsent_end_ = data ? "\r\nmn\r\n" : "mn\r\n";
  closing_ = closing;
  busy_ = true;
  moved_ = passed_some_ = passed_error_ = false;
}

Upstream::Step Upstream::Advance(TcpStream& client) {
  if (Send()) return Step::kBusy;
  if (value_bytes_left_ > 0 && !stream_.input().empty()) {
    const std::string_view part =
        stream_.input().substr(0, std::min<uint64_t>(value_bytes_left_, client.room()));
    client.Write(part);
    stream_.Consume(part.size());
    value_bytes_left_ -= part.size();
    return Step::kBusy;
  }
  if (const std::optional<Step> step = TakeLine(client)) return *step;
  if (stream_.input().size() >= kReplyRoom) return HowFar();
  if (stream_.Fill()) return Step::kBusy;
  return stream_.status().ok() && !stream_.ended() ? Step::kWaiting : HowFar();
}

// Returns whether any bytes went.
bool Upstream::Send() {
  for (std::string_view* unsent : {&unsent_lines_, &unsent_data_, &unsent_end_}) {
    const std::string_view part = unsent->substr(0, accepted_ ? stream_.room() : 0);
    stream_.Write(part);
    unsent->remove_prefix(part.size());
  }
  const size_t room = stream_.room();
  stream_.Wake(/*hung_up=*/false);
  return stream_.room() > room;
}

std::optional<Upstream::Step> Upstream::TakeLine(TcpStream& client) {
  const size_t end = stream_.input().substr(0, kReplyRoom).find(kLineEnd);
  if (end == std::string_view::npos) return std::nullopt;
  const std::string_view whole = stream_.input().substr(0, end + kLineEnd.size());
  const std::string_view line = whole.substr(0, end);
  stream_.Consume(whole.size());
  if (!accepted_) {
    accepted_ = line == "MN";
    asked_to_log_in_ = line == kUnauthenticated || line == kLoginNotFromHere;
    return accepted_ ? Step::kBusy : Step::kNotDone;
  }
  if (line == "MN") {
    busy_ = false;
    return moved_ ? Step::kNotDone : Step::kDone;
  }
  moved_ |= line == kMovedLine;
  if (moved_ || line == closing_) return Step::kBusy;
  client.Write(whole);
  passed_some_ = true;
  passed_error_ |= line.starts_with("SERVER_ERROR") || line.starts_with("CLIENT_ERROR");
  value_bytes_left_ = BytesAfter(line);
  return Step::kBusy;
}

Upstream::Step Upstream::HowFar() const {
  if (passed_some_) return Step::kBroken;
  return moved_ || !accepted_ || !unsent_data_.empty() ? Step::kNotDone : Step::kUnknown;
}

}  // namespace leasekv::server::memcached
