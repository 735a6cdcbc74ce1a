#pragma once

#include <charconv>

#include "common/transport/tcp_stream.h"
#include "proto/messages.h"

namespace leasekv::server::redis {

// Writes replies in RESP2 or RESP3. What its stream has no room for is kept, in order.
class Writer {
 public:
  // `protocol` is the version, which may change. With no stream, it keeps everything.
  explicit Writer(const int& protocol, TcpStream* stream = nullptr)
      : protocol_(protocol), stream_(stream) {}

  void Raw(std::string_view bytes) {
    if (stream_ != nullptr && kept_.empty() && bytes.size() <= stream_->room())
      return stream_->Write(bytes);
    kept_ += bytes;
  }

  void Ok() { Raw("+OK\r\n"); }
  void Simple(std::string_view text) { Line('+', text); }
  void Integer(int64_t number) { Head(':', number); }
  void Null() { Raw(protocol_ == 2 ? "$-1\r\n" : "_\r\n"); }
  void NullArray() { Raw(protocol_ == 2 ? "*-1\r\n" : "_\r\n"); }
  void Array(size_t items) { Head('*', items); }
  void Set(size_t items) { Head(protocol_ == 2 ? '*' : '~', items); }
  void Map(size_t pairs) { protocol_ == 2 ? Array(2 * pairs) : Head('%', pairs); }
  void Push(size_t items) { Head('>', items); }

  void BeginBulk(size_t size) { Head('$', size); }
  void EndBulk() { Raw("\r\n"); }
  void Bulk(std::string_view bytes) {
    BeginBulk(bytes.size());
    Raw(bytes);
    EndBulk();
  }
  // For text that a person reads.
  void Verbatim(std::string_view text) {
    if (protocol_ == 2) return Bulk(text);
    Head('=', text.size() + 4);
    Raw(StrCat("txt:", text, "\r\n"));
  }

  // `text` starts with the kind of error, such as ERR.
  void Error(std::string_view text) { Line('-', text); }
  void Error(Code code, std::string_view message) {
    if (code == proto::kCrossShard)
      return Error("CROSSSLOT Keys in request don't hash to the same slot");
    const char* kind = code == Code::kNoRoom             ? "OOM "
                       : code == Code::kPermissionDenied ? "NOPERM "
                                                         : "ERR ";
    Error(message.empty() ? kind + Status(code).ToString() : StrCat(kind, message));
  }
  void Error(const Status& failure) { Error(failure.code(), failure.message()); }

  std::string_view kept() const { return std::string_view(kept_).substr(sent_); }
  size_t heap_bytes() const { return kept_.size(); }
  void Consume(size_t bytes) {
    sent_ += bytes;
    if (sent_ < kept_.size()) return;
    std::string().swap(kept_);
    sent_ = 0;
  }

 private:
  template <typename Number>
  void Head(char type, Number number) {
    std::array<char, 24> text;
    text[0] = type;
    char* const end = std::to_chars(text.data() + 1, text.data() + text.size() - 2, number).ptr;
    Raw({text.data(), CopyTo(end, "\r\n")});
  }

  // A client's own words may be in it, and must not end the line.
  void Line(char type, std::string_view text) {
    std::string line = StrCat(std::string_view(&type, 1), text);
    std::ranges::replace_if(
        line, [](char byte) { return byte == '\r' || byte == '\n'; }, ' ');
    Raw(line += "\r\n");
  }

  const int& protocol_;
  TcpStream* const stream_;
  std::string kept_;
  size_t sent_ = 0;
};

}  // namespace leasekv::server::redis
