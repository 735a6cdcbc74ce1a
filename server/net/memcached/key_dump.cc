#include "server/net/memcached/key_dump.h"

#include <cctype>

#include "server/net/memcached/replies.h"

namespace leasekv::server::memcached {
namespace {

std::string PercentEncoded(std::string_view key) {
  constexpr std::string_view kDigits = "0123456789ABCDEF";
  std::string text;
  for (const unsigned char byte : key) {
    if ((byte < 0x80 && std::isalnum(byte) != 0) ||
        std::string_view("-._~").find(static_cast<char>(byte)) != std::string_view::npos) {
      text += static_cast<char>(byte);
    } else {
      text += {'%', kDigits[byte >> 4], kDigits[byte & 15]};
    }
  }
  return text;
}

int64_t UnixTimeIn(Duration time) {
  return (std::chrono::system_clock::now().time_since_epoch() + time) / 1s;
}

}  // namespace

KeyDump::KeyDump(const CommandLine& line)
    : is_metadump_(line.verb == CommandLine::Verb::kMetadump),
      lines_left_(line.amount != 0 ? line.amount : UINT64_MAX) {}

proto::Command KeyDump::NextCommand(proto::Modifiers& modifiers) const {
  if (!describes_) return {.op = proto::Op::kListKeys, .value = last_key_, .version = cursor_};
  return Translate({.verb = CommandLine::Verb::kDebug, .meta = true, .key = last_key_}, modifiers);
}

bool KeyDump::Take(const Outcome& outcome, TcpStream& out) {
  const Status& status = outcome.status;
  // A key may have gone since its page was listed.
  if (!status.ok() && !status.IsNotFound()) {
    out.Write(StrCat(IsServerFailure(status) ? "SERVER_ERROR " : "CLIENT_ERROR ", ReasonFor(status),
                     kLineEnd));
    return false;
  }
  if (!describes_) {
    rest_of_page_ = page_ = outcome.value();
    cursor_ = outcome.version;
  } else if (status.ok()) {
    out.Write(LineFor(outcome));
    --lines_left_;
  }
  TakeNextKey();
  if (lines_left_ > 0 && (describes_ || cursor_ != 0)) return true;
  out.Write(StrCat("END", kLineEnd));
  return false;
}

void KeyDump::TakeNextKey() {
  describes_ = false;
  while (!describes_) {
    const std::optional<uint16_t> size = leasekv::Take<uint16_t>(rest_of_page_);
    if (!size) return;
    last_key_ = rest_of_page_.substr(0, *size);
    rest_of_page_.remove_prefix(last_key_.size());
    describes_ = CanName(last_key_);
  }
}

// Other ports allow keys that this one does not, and a cachedump has no way to escape a byte.
bool KeyDump::CanName(std::string_view key) const {
  constexpr std::string_view kSeparators{" \r\n\0", 4};
  return !key.empty() && key.size() <= kMaxKeyBytes &&
         (is_metadump_ || key.find_first_of(kSeparators) == std::string_view::npos);
}

std::string KeyDump::LineFor(const Outcome& outcome) const {
  const proto::Details& details = outcome.details;
  const int64_t never = is_metadump_ ? -1 : 0;
  const int64_t expiry = details.ttl == 0ns ? never : UnixTimeIn(details.ttl);
  if (!is_metadump_)
    return StrCat("ITEM ", last_key_, " [", details.value_size, " b; ", expiry, " s]", kLineEnd);
  // memcached ends these lines with no carriage return.
  return StrCat("key=", PercentEncoded(last_key_), " exp=", expiry,
                " la=", UnixTimeIn(-details.idle), ItemFields(last_key_, outcome), "\n");
}

}  // namespace leasekv::server::memcached
