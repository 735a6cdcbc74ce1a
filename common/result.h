#pragma once

#include <cerrno>
#include <optional>
#include <string_view>
#include <system_error>
#include <type_traits>
#include <utility>

#include "common/text.h"
#include "leasekv/status.h"

namespace leasekv {

// A value, or the Status that says why there is none.
template <typename T>
class [[nodiscard]] Result {
 public:
  Result(Status failure) : status_(std::move(failure)) {}
  template <typename U>
  requires std::is_convertible_v<U&&, T> Result(U&& value)  // NOLINT(bugprone-forwarding-*)
      : value_(std::in_place, std::forward<U>(value)) {}

  bool ok() const { return value_.has_value(); }
  const Status& status() const { return status_; }

  T& operator*() { return *value_; }
  const T& operator*() const { return *value_; }
  T* operator->() { return &*value_; }
  const T* operator->() const { return &*value_; }

 private:
  Status status_;
  std::optional<T> value_;
};

// A failure whose message is the concatenation of `parts`.
template <typename... Parts>
[[gnu::cold, gnu::noinline]] Status Error(Code code, const Parts&... parts) {
  return {code, StrCat(parts...)};
}

// The failure of a system call: "cannot <action>: <what errno says>".
inline Status SystemError(std::string_view action, int error = errno) {
  return Error(Code::kUnavailable, "cannot ", action, ": ", std::system_category().message(error));
}

}  // namespace leasekv

#define LEASEKV_RETURN_IF_ERROR(expression)                                    \
  do {                                                                         \
    if (::leasekv::Status leasekv_status = (expression); !leasekv_status.ok()) \
      return leasekv_status;                                                   \
  } while (false)

#define LEASEKV_PASTE_(a, b) a##b
#define LEASEKV_PASTE(a, b) LEASEKV_PASTE_(a, b)

// LEASEKV_ASSIGN_OR_RETURN(const uint64_t bytes, ParseSize(text));
#define LEASEKV_ASSIGN_OR_RETURN(target, expression)                                            \
  auto LEASEKV_PASTE(result_, __LINE__) = (expression);                                         \
  if (!LEASEKV_PASTE(result_, __LINE__).ok()) return LEASEKV_PASTE(result_, __LINE__).status(); \
  target = std::move(*LEASEKV_PASTE(result_, __LINE__)) /* NOLINT(bugprone-macro-parentheses) */
