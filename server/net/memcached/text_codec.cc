#include "server/net/memcached/text_codec.h"

#include "server/net/memcached/login.h"
#include "server/net/memcached/replies.h"

namespace leasekv::server::memcached {
namespace {

using Input = Codec::Input;
using Verb = CommandLine::Verb;

// The lines of other commands than get. Bounded, so that a copy of one costs little.
constexpr size_t kMaxLineBytes = 8 * kKiB;

// The codec's own answers that may follow a deferred reply, and the room that they need.
constexpr ptrdiff_t kMaxDeferredAnswers = 2;
constexpr size_t kDeferredAnswersRoom = kKiB;

std::string_view WithoutReturn(std::string_view text) {
  if (text.ends_with('\r')) text.remove_suffix(1);
  return text;
}

void WriteLine(std::string_view line, TcpStream& stream) {
  stream.Write(line);
  stream.Write(kLineEnd);
}

}  // namespace

Input TextCodec::Decode(Request& request) {
  if (!port_.is_admitted()) return TakeLogin();
  if (!deferred_.empty() && MustAwaitDeferred()) return Input::kNone;
  if (!deferred_close_.ok()) return CloseFor(std::exchange(deferred_close_, {}));
  if (bytes_to_skip_ > 0) return Skip();
  if (dump_) {
    request.command = dump_->NextCommand(modifiers_);
    return Input::kRequest;
  }
  switch (state_) {
    case State::kLine:
      return TakeLine(request);
    case State::kKeys:
      return TakeKey(request);
    case State::kValue:
      break;
  }
  return TakeValue(request);
}

void TextCodec::Defer() {
  Deferred& kept = deferred_.emplace_back(
      Deferred{line_, line_number_, StrCat(line_.key, line_.sent_key, line_.opaque)});
  std::string_view text = kept.text;
  for (std::string_view* part : {&kept.line.key, &kept.line.sent_key, &kept.line.opaque}) {
    *part = text.substr(0, part->size());
    text.remove_prefix(part->size());
  }
}

bool TextCodec::MustAwaitDeferred() const {
  const auto last_request =
      std::find_if(deferred_.rbegin(), deferred_.rend(),
                   [](const auto& kept) { return kept.line.verb != Verb::kReply; });
  return !deferred_close_.ok() || dump_ || last_request - deferred_.rbegin() == kMaxDeferredAnswers;
}

Input TextCodec::TakeLine(Request& request) {
  const std::string_view input = stream_.input();
  if (first_line_ && StartsWithTlsRecord(input)) return RefuseLogin(kNoTokenHere);
  const size_t end = input.find('\n');
  if (end == std::string_view::npos && input.size() < TcpStream::kBufferBytes) return AwaitInput();
  first_line_ = false;
  ++line_number_;
  const std::string_view text = WithoutReturn(input.substr(0, end));
  line_ = Parse(text, decoded_key_);
  if (line_.verb == Verb::kGetKeys) {
    stream_.Consume(line_.key.data() - input.data());
    command_ = Translate(line_, modifiers_);
    keys_prefetched_ = 0;
    state_ = State::kKeys;
    return TakeKey(request);
  }
  if (end == std::string_view::npos || (text.size() > kMaxLineBytes && line_.reply != kBadFormat)) {
    line_.noreply = false;
    Answer("CLIENT_ERROR line too long");
    return CloseFor(
        Error(Code::kProtocolError, "a memcached command, or a key in one, is too long"));
  }
  stream_.Consume(end + 1);
  // Reading on moves the input, and with it the line.
  const size_t block = line_.data_bytes.value_or(0);
  if (line_.verb == Verb::kStore &&
      (block > kMaxSmallValueBytes || stream_.input().size() < block + kLineEnd.size()))
    line_ = Parse(line_text_ = text, decoded_key_);
  return Begin(request);
}

Input TextCodec::Begin(Request& request) {
  if (line_.verb == Verb::kQuit) return CloseFor(Status(Code::kUnavailable));
  if (line_.dumps()) {
    dump_.emplace(line_);
    return Input::kHandled;
  }
  const uint64_t block = line_.data_bytes.value_or(0);
  if (line_.verb == Verb::kReply || (block > kMaxSmallValueBytes && SetsLoginKey())) {
    Answer(line_.verb == Verb::kReply ? line_.reply : kLoginFailed);
    SkipData();
    return Input::kHandled;
  }
  request.command = command_ = Translate(line_, modifiers_);
  if (line_.verb == Verb::kStore && block <= kMaxSmallValueBytes) {
    state_ = State::kValue;
    return TakeValue(request);
  }
  if (!ExpectValue(block, request)) SkipData();
  return Input::kRequest;
}

Input TextCodec::TakeKey(Request& request) {
  stream_.Consume(std::min(stream_.input().find_first_not_of(' '), stream_.input().size()));
  const std::string_view input = stream_.input().substr(0, kMaxKeyBytes + kLineEnd.size());
  const size_t end = std::min(input.find(' '), input.find('\n'));
  if (end == std::string_view::npos && input.size() < kMaxKeyBytes + kLineEnd.size())
    return AwaitInput();
  std::string_view key = input.substr(0, end);
  if (end != std::string_view::npos && input[end] == '\n') key = WithoutReturn(key);
  if (key.size() > kMaxKeyBytes) {
    Answer(kBadFormat);
    return CloseFor(Error(Code::kProtocolError, "a key in a memcached command is too long"));
  }
  if (key.empty()) {
    stream_.Consume(end + 1);
    Answer("END");
    state_ = State::kLine;
    return Input::kHandled;
  }
  if (keys_prefetched_ == 0 && input[end] == ' ') return PrefetchKeys(request);
  keys_prefetched_ -= std::min<size_t>(keys_prefetched_, 1);
  stream_.Consume(end);
  if (line_.noreply) return Input::kHandled;  // An earlier key has failed.
  request.command = command_;
  request.command.key = line_.key = key;
  return Input::kRequest;
}

Input TextCodec::PrefetchKeys(Request& request) {
  std::string_view keys = stream_.input().substr(0, proto::kMaxPrefetchKeys * (kMaxKeyBytes + 1));
  keys = WithoutReturn(keys.substr(0, keys.find('\n')));
  return Prefetch(request, [&keys] { return TakeWord(keys); });
}

Input TextCodec::TakeValue(Request& request) {
  const size_t size = *line_.data_bytes;
  if (stream_.input().size() < size + kLineEnd.size()) return AwaitInput();
  if (const std::optional<Input> input = TakeLaterLogin()) return *input;
  request.command = command_;
  request.command.value = stream_.input().substr(0, size);
  stream_.Consume(size);
  request.refusal = TakeDataEnd();
  state_ = State::kLine;
  return Input::kRequest;
}

Status TextCodec::TakeDataEnd() {
  const bool is_right = stream_.input().starts_with(kLineEnd);
  stream_.Consume(kLineEnd.size());
  return is_right ? Status() : Status(kBadDataChunk);
}

std::optional<Codec::Part> TextCodec::DecodePart(uint64_t left) {
  if (stream_.input().size() < (left > 0 ? 1 : kLineEnd.size())) return AwaitPart();
  if (left == 0) return Codec::Part{.is_last = true, .withdrawal = TakeDataEnd()};
  return Codec::Part{.bytes = TakeInput(left)};
}

void TextCodec::SkipData() {
  if (line_.data_bytes) bytes_to_skip_ = *line_.data_bytes + kLineEnd.size();
}

size_t TextCodec::Encode(const Outcome& outcome) {
  const CommandLine& line = deferred_.empty() ? line_ : deferred_.front().line;
  if (line.dumps()) {
    if (!dump_->Take(outcome, stream_)) dump_.reset();
    EndReply();
    return 0;
  }
  if (!deferred_.empty() && stream_.flushed()) first_unsent_line_ = deferred_.front().line_number;
  if (WriteOutcome(line, outcome, stream_)) return EncodePart(outcome.value());
  // An error is the last line of a get's reply, however many keys are left.
  if (!outcome.status.ok() && IsServerFailure(outcome.status)) {
    const uint64_t failed = deferred_.empty() ? line_number_ : deferred_.front().line_number;
    for (Deferred& kept : deferred_) kept.line.noreply |= kept.line_number == failed;
    line_.noreply |= line_number_ == failed;
  }
  EndReply();
  return 0;
}

size_t TextCodec::EncodePart(std::string_view rest) {
  const size_t kept_free = kLineEnd.size() + (deferred_.empty() ? 0 : kDeferredAnswersRoom);
  if (const size_t left = rest.size() - port_.WritePart(rest, kept_free); left > 0) return left;
  stream_.Write(kLineEnd);
  EndReply();
  return 0;
}

// The first keys of a get are of no use to the client before the rest.
bool TextCodec::holds_replies() const {
  return !deferred_.empty() && deferred_.front().line_number == first_unsent_line_;
}

void TextCodec::EndReply() {
  if (deferred_.empty()) return;
  for (deferred_.pop_front(); !deferred_.empty() && deferred_.front().line.verb == Verb::kReply;
       deferred_.pop_front()) {
    if (!deferred_.front().line.noreply) WriteLine(deferred_.front().line.reply, stream_);
  }
}

// `line` must be a constant.
void TextCodec::Answer(std::string_view line) {
  if (line_.noreply) return;
  if (!deferred_.empty()) return deferred_.push_back({{.reply = line}, line_number_});
  WriteLine(line, stream_);
}

Input TextCodec::CloseFor(Status why) {
  if (deferred_.empty()) {
    port_.Close(std::move(why));
  } else {
    deferred_close_ = std::move(why);
  }
  return Input::kHandled;
}

}  // namespace leasekv::server::memcached
