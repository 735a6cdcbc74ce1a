#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include <string_view>

namespace leasekv {

// The values travel on the wire and never change. Later releases may add codes.
enum class Code : uint8_t {
  kOk = 0,
  kNotFound = 1,          // The key is absent: a miss, not a failure.
  kAlreadyExists = 2,     // Add found the key present.
  kVersionMismatch = 3,   // CompareAndSet found another version.
  kInvalidArgument = 4,   // The call breaks a limit or makes no sense.
  kNoRoom = 5,            // The value does not fit in the server's memory.
  kPermissionDenied = 6,  // The token is missing or wrong.
  kUnavailable = 7,       // The server or a resource cannot be reached. Nothing was changed.
  kDeadlineExceeded = 8,  // The server did not answer in time. Nothing was changed.
  kUnknownOutcome = 9,    // A write was not answered or not synced. It takes effect once or never.
  kProtocolError = 10,    // The peer does not speak this version of the protocol.
  kNotLeased = 11,        // The value is stored, but its lease_for could not be promised.
  kStorageError = 12,     // The server's disk is full, failing or damaged. Nothing was changed.
  kUnsupported = 13,      // The server is too old for this call. Nothing was changed.
};

// The result of a call. A failure's message names the cause and, where there is one, the cure.
// A Status without a message allocates nothing.
class [[nodiscard]] Status {
 public:
  Status() = default;
  explicit Status(Code code) : code_(code) {}
  Status(Code code, std::string message);

  bool ok() const { return code_ == Code::kOk; }
  bool IsNotFound() const { return code_ == Code::kNotFound; }
  Code code() const { return code_; }
  std::string_view message() const { return message_ ? *message_ : std::string_view(); }

  // "not found", or "unavailable: " and the message.
  std::string ToString() const;

 private:
  Code code_ = Code::kOk;
  std::shared_ptr<const std::string> message_;
};

}  // namespace leasekv
