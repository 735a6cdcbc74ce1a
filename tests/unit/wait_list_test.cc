#include "server/net/wait_list.h"

#include <gtest/gtest.h>

#include <vector>

namespace leasekv::server {
namespace {

// Each connection is a count of its tries.
using Waiters = WaitList<int>;

TEST(WaitList, ThousandsAreTriedInTurnAndAFewAtATime) {
  Waiters waiters;
  std::vector<int> connections(100 * Waiters::kMostAtOnce);
  for (int& connection : connections) waiters.Add(&connection);
  proto::ServerTime now;
  for (size_t step = 0; step < 2 * connections.size(); ++step, now += Waiters::kPauseForEach) {
    std::vector<int*> tried;
    waiters.TakeDue(now, [&](int& connection) { tried.push_back(&connection); });
    ASSERT_LE(tried.size(), Waiters::kMostAtOnce);
    for (int* connection : tried) {
      ++*connection;
      waiters.Add(connection);
    }
  }
  EXPECT_EQ(connections, std::vector<int>(connections.size(), 2));
}

TEST(WaitList, OneThatWasWokenIsNotTried) {
  Waiters waiters;
  std::vector<int> connections(3);
  for (int& connection : connections) waiters.Add(&connection);
  waiters.Remove(&connections[1]);
  waiters.Remove(&connections[1]);
  waiters.TakeDue({}, [](int& connection) { ++connection; });
  EXPECT_EQ(connections, (std::vector<int>{1, 0, 1}));
  EXPECT_TRUE(waiters.empty());
}

}  // namespace
}  // namespace leasekv::server
