#pragma once

#include <gmock/gmock.h>

#include <cstdlib>
#include <iostream>
#include <string>

#include "common/result.h"
#include "leasekv/client.h"

#define EXPECT_OK(expression) EXPECT_EQ(::leasekv::Status(expression).ToString(), "ok")
#define ASSERT_OK(expression) ASSERT_EQ(::leasekv::Status(expression).ToString(), "ok")

namespace leasekv {

inline void PrintTo(const Status& status, std::ostream* out) { *out << status.ToString(); }
inline void PrintTo(Transport transport, std::ostream* out) { *out << TransportName(transport); }

// EXPECT_THAT(status, Is(Code::kNoRoom, "--memory")): the code, and a part of the message.
inline auto Is(Code code, const std::string& part = "") {
  return testing::AllOf(testing::Property(&Status::code, code),
                        testing::Property(&Status::ToString, testing::HasSubstr(part)));
}

// For set-up that no test can go on without.
template <typename T>
T Must(Result<T> result) {
  if (!result.ok()) {
    std::cerr << "test set-up failed: " << result.status().ToString() << "\n";
    std::abort();
  }
  return std::move(*result);
}

// The key's value, or the status in angle brackets.
inline std::string ValueOf(Client& client, std::string_view key) {
  std::string value;
  const Status status = client.Get(key, &value);
  return status.ok() ? value : StrCat("<", status.ToString(), ">");
}
inline constexpr std::string_view kMiss = "<not found>";

inline RecordInfo InfoOf(Client& client, std::string_view key) {
  std::string value;
  RecordInfo info;
  EXPECT_OK(client.Get(key, &value, &info));
  return info;
}

inline double Stat(Client& client, const std::string& name) {
  std::map<std::string, double> stats;
  EXPECT_OK(client.Stats(&stats));
  return stats.at(name);
}

}  // namespace leasekv
