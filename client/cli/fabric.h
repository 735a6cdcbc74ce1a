#pragma once

#include <string>

#include "client/cli/doctor.h"
#include "common/result.h"
#include "common/transport/endpoint.h"

// The doctor's advice where it depends on the kind of fabric.

namespace leasekv::cli {

// The advice for a port that has no IP address. An InfiniBand port still has a GID, but rdma_cm
// finds ports only by IP address.
inline Finding NoAddress(Fabric fabric, const std::string& interface) {
  const std::string add = StrCat("ip address add ADDRESS/PREFIX dev ", interface);
  if (fabric != Fabric::kInfiniBand) {
    return {Finding::Level::kFault, "GIDs",
            StrCat(interface, " has no IP address, so the port has no routable GID"), add};
  }
  return {Finding::Level::kFault, "address",
          StrCat(interface, " has no IPoIB address, which connections need on InfiniBand too"),
          StrCat("modprobe ib_ipoib && ", add, " && ip link set ", interface, " up")};
}

// For a connection that fails although the route to `host` leaves by a port of that fabric.
inline std::string FixForConnection(Fabric fabric, const Status& failure, const std::string& host) {
  if (failure.code() != Code::kDeadlineExceeded)
    return StrCat("journalctl -u leasekv  # on ", host, ", if the message names no cure");
  if (fabric == Fabric::kInfiniBand)
    return "ibhosts  # the server's port must be in this subnet, and in the same partition";
  if (fabric == Fabric::kSoftRoce)
    return "nft list ruleset  # firewalls on both hosts and between must pass UDP port 4791";
  return StrCat(
      "tracepath ", host,
      "  # switches and routers must pass UDP port 4791; a card bypasses its host's firewall");
}

// For a connection on which only short packets arrive.
inline std::string FixForLongRead(Fabric fabric) {
  if (fabric == Fabric::kInfiniBand) return "ibqueryerrors  # look for a link with errors";
  return "ip link set INTERFACE mtu 4200  # the same on both hosts and on every switch between";
}

// None if the name does not resolve in time, or the route leaves by no port that can be used.
std::optional<Fabric> FabricTowards(const HostPort& server, const Options& options);

}  // namespace leasekv::cli
