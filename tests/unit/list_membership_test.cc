#include "server/engine/list_membership.h"

#include "tests/support/matchers.h"

namespace leasekv::server {
namespace {

TEST(ListMembership, AJoinThatStallsThroughAChangeCannotReviveTheFormerList) {
  using proto::ListAction;
  const uint64_t former = proto::ListId({"a", "b"});
  for (const bool was_reserved : {false, true}) {
    ListMembership server;
    const auto change_to = [&](uint64_t id) {
      EXPECT_OK(server.Apply(ListAction::kClose, former, "b a,b", 1ns));
      EXPECT_OK(server.Apply(ListAction::kOpen, id, "b a,b", 1ns));
    };
    if (was_reserved) EXPECT_OK(server.Apply(ListAction::kReserve, former, "b a,b", 0ns));
    change_to(proto::kNoList);
    for (const ListAction late : {ListAction::kReserve, ListAction::kConfirm})
      EXPECT_THAT(server.Apply(late, former, "b a,b", 0ns), Is(proto::kWrongList, "set-list"));
    EXPECT_FALSE(server.Admit(former, /*writes=*/true).ok());
    change_to(former);
    EXPECT_OK(server.Admit(former, /*writes=*/true));
  }
}

}  // namespace
}  // namespace leasekv::server
