// Decisions about hardware that SoftRoCE cannot show.

#include "client/cli/fabric.h"

#include "common/transport/verbs.h"
#include "tests/support/matchers.h"

namespace leasekv {
namespace {

using cli::Fabric;

TEST(Fabric, OnlyInfiniBandAndRoceDevicesAreUsable) {
  const auto check = [](ibv_transport_type kind) {
    return verbs::CheckKind({.transport_type = kind, .name = "card0"});
  };
  EXPECT_OK(check(IBV_TRANSPORT_IB));
  EXPECT_THAT(check(IBV_TRANSPORT_IWARP), Is(Code::kUnavailable, "card0 is an iWARP device"));
  for (const auto kind :
       {IBV_TRANSPORT_UNSPECIFIED, IBV_TRANSPORT_UNKNOWN, IBV_TRANSPORT_USNIC_UDP})
    EXPECT_THAT(check(kind), Is(Code::kUnavailable, "no reliable connections, such as EFA"));
}

TEST(Fabric, InfiniBandWithNoIpoibAddressIsAFault) {
  const cli::Finding finding = cli::NoAddress(Fabric::kInfiniBand, "ib0");
  EXPECT_TRUE(finding.is_fault());
  EXPECT_THAT(finding.fix, testing::HasSubstr("ib_ipoib && ip address add ADDRESS/PREFIX dev ib0"));
}

TEST(Fabric, TheUdpPortIsNamedOnlyWhereItCanBeTheCause) {
  const Status silence(Code::kDeadlineExceeded);
  const auto port = testing::HasSubstr("4791");
  EXPECT_THAT(FixForConnection(Fabric::kInfiniBand, silence, "host"), testing::Not(port));
  EXPECT_THAT(FixForConnection(Fabric::kRoce, silence, "host"),
              testing::AllOf(port, testing::HasSubstr("switches")));
  EXPECT_THAT(FixForConnection(Fabric::kSoftRoce, silence, "host"),
              testing::AllOf(port, testing::HasSubstr("firewalls on both hosts")));
  EXPECT_THAT(FixForConnection(Fabric::kRoce, Status(Code::kUnavailable), "host"),
              testing::Not(port));
}

}  // namespace
}  // namespace leasekv
