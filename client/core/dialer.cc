#include "client/core/dialer.h"

#include "common/transport/rdma_connect.h"
#include "common/transport/resolver.h"
#include "common/transport/ruled_out.h"
#include "common/transport/shm_channel.h"
#include "common/transport/socket.h"

namespace leasekv::client {
namespace {

class NetworkDialer final : public Dialer {
 public:
  NetworkDialer(HostPort server, const Options& options, std::string cluster,
                std::shared_ptr<RdmaDomains> domains)
      : server_(std::move(server)),
        cluster_(std::move(cluster)),
        wanted_(options.transport),
        token_(options.auth_token),
        placement_{.device = options.rdma_device,
                   .numa_node = options.numa_node,
                   .domains = std::move(domains)},
        traffic_class_(options.rdma_traffic_class) {}

  std::shared_ptr<Dialer> ForRail(size_t rail) const override {
    auto dialer = std::make_shared<NetworkDialer>(*this);
    dialer->wanted_ = Transport::kRdma;
    dialer->rail_ = rail;
    return dialer;
  }

  Result<Link> Dial(Deadline& deadline) override {
    std::optional<TlsKey> key;
    if (!token_.empty()) {
      LEASEKV_ASSIGN_OR_RETURN(key, TlsKey::For(token_));
    }
    LEASEKV_ASSIGN_OR_RETURN(Fd socket, Connect(deadline));
    const Endpoint peer = Endpoint::PeerOf(socket);
    LEASEKV_ASSIGN_OR_RETURN(std::unique_ptr<Channel> tcp,
                             proto::OpenChannel(std::move(socket), key, deadline));
    LEASEKV_ASSIGN_OR_RETURN(const proto::Greeting greeting, proto::Greet(*tcp, deadline));
    if (!cluster_.empty()) LEASEKV_RETURN_IF_ERROR(proto::CheckMember(greeting.welcome, cluster_));
    const proto::Geometry& geometry = greeting.welcome.geometry;

    std::string passed_over;
    bool may_improve = false;
    const auto reason = [&](Transport taken) {
      if (wanted_ != Transport::kAuto) return StrCat(TransportName(taken), " was asked for");
      return StrCat(TransportName(taken), " is the fastest transport that works", passed_over);
    };
    for (const Transport transport : {Transport::kShm, Transport::kRdma}) {
      if (wanted_ != transport && wanted_ != Transport::kAuto) continue;
      // A fabric that swallows the request must leave time to fall back.
      Deadline half = deadline.Share(2);
      Result<std::unique_ptr<Channel>> channel =
          Attach(transport, greeting, peer, wanted_ == Transport::kAuto ? half : deadline);
      if (channel.ok()) {
        return Link{std::move(*channel),
                    geometry,
                    transport,
                    reason(transport),
                    "",
                    may_improve,
                    transport == Transport::kRdma ? RailAddresses(greeting, peer).size() : 0};
      }
      const Status& why = channel.status();
      if (wanted_ == transport) {
        return Error(why.code() == kRuledOut ? Code::kUnavailable : why.code(), "cannot use ",
                     TransportName(transport), ": ", why.message());
      }
      if (half.cancelled()) return proto::NoAnswer(half);
      may_improve |= IsTransient(why);
      passed_over += StrCat(". Not ", TransportName(transport), ": ", why.message());
    }
    return Link{std::move(tcp),       geometry,   Transport::kTcp, reason(Transport::kTcp),
                greeting.why_no_rdma, may_improve};
  }

 private:
  Result<Fd> Connect(Deadline& deadline) const {
    LEASEKV_ASSIGN_OR_RETURN(const std::vector<Endpoint> endpoints,
                             ResolveWithin(server_, deadline));
    for (size_t i = 0; i + 1 < endpoints.size(); ++i) {
      Deadline share = deadline.Share(static_cast<int64_t>(endpoints.size() - i));
      if (Result<Fd> socket = ConnectTcp(endpoints[i], share); socket.ok()) return socket;
    }
    return ConnectTcp(endpoints.back(), deadline);
  }

  static std::vector<std::string> RailAddresses(const proto::Greeting& greeting,
                                                const Endpoint& peer) {
    const std::string usual = peer.WithPort(greeting.welcome.rdma_port).ToString();
    std::vector<std::string> others = greeting.rdma_addresses;
    std::erase(others, usual);
    return others.empty() ? std::vector{usual} : others;
  }

  Result<Endpoint> RdmaAddress(const proto::Greeting& greeting, const Endpoint& peer,
                               Deadline& deadline) const {
    if (!rail_) return peer.WithPort(greeting.welcome.rdma_port);
    const std::vector<std::string> addresses = RailAddresses(greeting, peer);
    LEASEKV_ASSIGN_OR_RETURN(const HostPort name,
                             ParseHostPort(addresses[*rail_ % addresses.size()], 0));
    LEASEKV_ASSIGN_OR_RETURN(const std::vector<Endpoint> found, ResolveWithin(name, deadline));
    return found.front();
  }

  Result<std::unique_ptr<Channel>> Attach(Transport transport, const proto::Greeting& greeting,
                                          const Endpoint& peer, Deadline& deadline) const {
    const proto::Welcome& welcome = greeting.welcome;
    const std::string_view ticket = BytesOf(welcome.ticket);
    std::unique_ptr<Channel> channel;
    if (transport == Transport::kShm) {
      LEASEKV_ASSIGN_OR_RETURN(channel,
                               ConnectShm(proto::ShmSocketName(welcome.shm_id), ticket, deadline));
    } else if (welcome.rdma_port == 0) {
      return Error(kRuledOut, "the server does not offer it: ", greeting.why_no_rdma);
    } else {
      RdmaPlacement placement = placement_;
      placement.traffic_class = traffic_class_.value_or(welcome.rdma_traffic_class);
      LEASEKV_ASSIGN_OR_RETURN(const Endpoint address, RdmaAddress(greeting, peer, deadline));
      LEASEKV_ASSIGN_OR_RETURN(channel, ConnectRdma(address, ticket, deadline, placement));
    }
    if (channel->readable_bytes() < welcome.geometry.region_bytes) {
      return Error(Code::kProtocolError, "the server shared less memory than it described");
    }
    return channel;
  }

  const HostPort server_;
  const std::string cluster_;
  Transport wanted_;
  std::optional<size_t> rail_;
  const std::string token_;
  const RdmaPlacement placement_;
  const std::optional<uint8_t> traffic_class_;
};

}  // namespace

std::unique_ptr<Dialer> NewNetworkDialer(HostPort server, const Options& options,
                                         std::string cluster,
                                         std::shared_ptr<RdmaDomains> domains) {
  if (!domains) domains = std::make_shared<RdmaDomains>();
  return std::make_unique<NetworkDialer>(std::move(server), options, std::move(cluster),
                                         std::move(domains));
}

Status CheckTimeout(Duration timeout) {
  if (timeout > 0ns) return {};
  return Error(Code::kInvalidArgument, "the timeout must be more than zero");
}

}  // namespace leasekv::client
