#include "server/net/tickets.h"

#include "tests/support/matchers.h"

namespace leasekv::server {
namespace {

using Listener = Tickets::Listener;

constexpr proto::ServerTime kIssuedAt(1h);

TEST(Tickets, AreOfNoUseOnceTheyHaveCrossedTheFabric) {
  Tickets tickets;
  const proto::Ticket ticket = Must(tickets.Issue(Role::kAdmin, kIssuedAt));
  EXPECT_TRUE(tickets.Redeem(BytesOf(ticket), Listener::kRdma, kIssuedAt) == Role::kAdmin);
  EXPECT_FALSE(tickets.Redeem(BytesOf(ticket), Listener::kRdma, kIssuedAt));
  EXPECT_FALSE(tickets.Redeem(BytesOf(ticket), Listener::kShm, kIssuedAt));
}

TEST(Tickets, StillServeForRdmaWhenShmHasFailed) {
  Tickets tickets;
  const proto::Ticket ticket = Must(tickets.Issue(Role::kUser, kIssuedAt));
  EXPECT_TRUE(tickets.Redeem(BytesOf(ticket), Listener::kShm, kIssuedAt) == Role::kUser);
  EXPECT_FALSE(tickets.Redeem(BytesOf(ticket), Listener::kShm, kIssuedAt));
  EXPECT_TRUE(tickets.Redeem(BytesOf(ticket), Listener::kRdma, kIssuedAt) == Role::kUser);
}

TEST(Tickets, EndAfterTheirLifetime) {
  Tickets tickets;
  const proto::Ticket ticket = Must(tickets.Issue(Role::kUser, kIssuedAt));
  const proto::ServerTime end = kIssuedAt + Tickets::kLifetime;
  EXPECT_FALSE(tickets.Redeem(BytesOf(ticket), Listener::kShm, end));
  EXPECT_TRUE(tickets.Redeem(BytesOf(ticket), Listener::kShm, end - 1ns));
}

TEST(Tickets, AreNotUsedUpByWrongGuesses) {
  Tickets tickets;
  const proto::Ticket ticket = Must(tickets.Issue(Role::kUser, kIssuedAt));
  for (size_t i = 0; i < ticket.size(); ++i) {
    proto::Ticket wrong = ticket;
    wrong[i] ^= 1;
    EXPECT_FALSE(tickets.Redeem(BytesOf(wrong), Listener::kRdma, kIssuedAt));
    EXPECT_FALSE(tickets.Redeem(BytesOf(ticket).substr(0, i), Listener::kRdma, kIssuedAt));
  }
  EXPECT_TRUE(tickets.Redeem(BytesOf(ticket), Listener::kRdma, kIssuedAt));
}

TEST(Tickets, AreKeptOnlyUpToTheLimit) {
  Tickets tickets;
  std::vector<proto::Ticket> all(Tickets::kMaxKept + 1);
  for (proto::Ticket& ticket : all) ticket = Must(tickets.Issue(Role::kUser, kIssuedAt));
  EXPECT_FALSE(tickets.Redeem(BytesOf(all[0]), Listener::kShm, kIssuedAt));
  EXPECT_TRUE(tickets.Redeem(BytesOf(all[1]), Listener::kShm, kIssuedAt));
  EXPECT_TRUE(tickets.Redeem(BytesOf(all.back()), Listener::kShm, kIssuedAt));
}

}  // namespace
}  // namespace leasekv::server
