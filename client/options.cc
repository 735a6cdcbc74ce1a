#include "leasekv/options.h"

#include "common/result.h"

namespace leasekv {

std::string_view TransportName(Transport transport) {
  switch (transport) {
    case Transport::kShm:
      return "shm";
    case Transport::kRdma:
      return "rdma";
    case Transport::kTcp:
      return "tcp";
    case Transport::kAuto:
      break;
  }
  return "auto";
}

Status ParseTransport(std::string_view name, Transport* transport) {
  for (const Transport known :
       {Transport::kAuto, Transport::kShm, Transport::kRdma, Transport::kTcp}) {
    if (name != TransportName(known)) continue;
    *transport = known;
    return {};
  }
  return Error(Code::kInvalidArgument, Quote(name),
               " is not a transport; use auto, shm, rdma or tcp");
}

}  // namespace leasekv
