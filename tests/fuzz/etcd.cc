// What etcd answers, and the addresses that name it. This file's Http takes the place of the real
// one.

#include "common/cluster/etcd_registry.h"
#include "common/cluster/map_text.h"
#include "server/cluster/planner.h"
#include "tests/fuzz/targets.h"

namespace leasekv {
namespace {

std::string reply;

}  // namespace

namespace cluster {

struct Http::Handles {};
Http::Http(const EtcdOptions& /*options*/) {}
Http::~Http() = default;
void Http::Interrupt() {}
void Http::Stop() {}

Result<Http::Response> Http::Post(const Request& request) {
  if (request.on_line) request.on_line(reply);
  return Response{200, reply};
}

}  // namespace cluster

void fuzz::Etcd(FuzzedDataProvider& input) {
  reply = input.ConsumeRemainingBytesAsString();
  (void)cluster::ParseClusterAddress(reply);
  (void)cluster::ParseServerList(reply, 1);

  cluster::EtcdRegistry registry({{.urls = {"http://etcd"}}, "name"}, /*protocol=*/1, 1s);
  const auto ignore = [](const cluster::ShardMap&) {};
  registry.Watch(0, ignore, nullptr);
  for (const Status& status :
       {registry.Heartbeat(1).status(), registry.Join({}).status(), registry.ReadMembers().status(),
        registry.ReadExistingMap().status(), registry.Drain(1, true), registry.PublishLiveness({}),
        registry.SeemsSilent(1).status(), registry.Remove({}).status(),
        registry.Refresh(0, ignore).status(), Status(Code::kUnavailable, registry.Alarm())}) {
    Require(Escape(status.message()) == status.message(), "a failure's message is printable");
  }

  const Status leases = cluster::Etcd({.urls = {"http://etcd"}}, 1s).ListLeases().status();
  Require(Escape(leases.message()) == leases.message(), "a failure's message is printable");

  // Within a reply these are in base64, which few changes would survive.
  const Result<cluster::ShardMap> map = cluster::DecodeMap("map", reply, 1, 1);
  if (!map.ok()) return;
  for (const cluster::ShardMap& any : {*map, server::Plan(*map, map->members)}) {
    const Result<cluster::ShardMap> again =
        cluster::DecodeMap("map", cluster::EncodeMap(any, 1), 1, 1);
    Require(again.ok() && *again == any, "a map survives being written");
  }
}

}  // namespace leasekv
