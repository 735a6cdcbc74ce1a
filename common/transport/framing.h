#pragma once

#include <string_view>

#include "common/bytes.h"
#include "common/transport/channel.h"

namespace leasekv {

inline size_t FrameSize(std::string_view head, std::string_view body) {
  return sizeof(MessageLength) + head.size() + body.size();
}

// Writes all of a frame but its body, and returns the end.
inline char* WriteFrameHead(char* out, std::string_view head, std::string_view body) {
  const auto length = static_cast<MessageLength>(head.size() + body.size());
  return CopyTo(CopyTo(out, BytesOf(length)), head);
}

// Writes a message with its length before it, and returns FrameSize.
inline size_t WriteFrame(char* out, std::string_view head, std::string_view body) {
  return CopyTo(WriteFrameHead(out, head, body), body) - out;
}

}  // namespace leasekv
