#include "leasekv/status.h"

#include <utility>

#include "common/text.h"

namespace leasekv {
namespace {

std::string_view Name(Code code) {
  switch (code) {
    case Code::kOk:
      return "ok";
    case Code::kNotFound:
      return "not found";
    case Code::kAlreadyExists:
      return "already exists";
    case Code::kVersionMismatch:
      return "version mismatch";
    case Code::kInvalidArgument:
      return "invalid argument";
    case Code::kNoRoom:
      return "no room";
    case Code::kPermissionDenied:
      return "permission denied";
    case Code::kUnavailable:
      return "unavailable";
    case Code::kDeadlineExceeded:
      return "deadline exceeded";
    case Code::kUnknownOutcome:
      return "unknown outcome";
    case Code::kProtocolError:
      return "protocol error";
    case Code::kNotLeased:
      return "not leased";
    case Code::kStorageError:
      return "storage error";
    case Code::kUnsupported:
      return "unsupported";
  }
  return "error from a newer server";
}

}  // namespace

Status::Status(Code code, std::string message) : code_(code) {
  if (!message.empty()) message_ = std::make_shared<const std::string>(std::move(message));
}

std::string Status::ToString() const {
  return message_ ? StrCat(Name(code_), ": ", *message_) : std::string(Name(code_));
}

}  // namespace leasekv
