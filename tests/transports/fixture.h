#pragma once

#include <cstdlib>

#include "client/core/dialer.h"
#include "common/transport/socket.h"
#include "common/transport/tcp_channel.h"
#include "leasekv/async_client.h"
#include "server/server.h"
#include "tests/support/matchers.h"
#include "tests/support/patterns.h"
#include "tests/support/rig.h"

// The suites in this folder run on every transport: host.cc and rdma.cc instantiate them.

namespace leasekv {

class TransportTest : public testing::TestWithParam<Transport> {
 protected:
  // Generous, for sanitizers under emulation.
  static constexpr Duration kTimeout = 60s;

  static bool one_sided() { return GetParam() != Transport::kTcp; }

  static std::string Host() {
    if (GetParam() != Transport::kRdma) return "127.0.0.1";
    const char* address = std::getenv("LEASEKV_RDMA_ADDRESS");
    return Must<std::string>(address != nullptr
                                 ? Result<std::string>(address)
                                 : Error(Code::kUnavailable, "LEASEKV_RDMA_ADDRESS is not set"));
  }

  static std::unique_ptr<Client> ConnectTo(const std::string& address, Options options = {}) {
    options.transport = GetParam();
    options.timeout = kTimeout;
    std::unique_ptr<Client> client;
    const Status status = Client::Open(options, address, &client);
    return Must(status.ok() ? Result<std::unique_ptr<Client>>(std::move(client)) : status);
  }

  // A server in this process. It has no predecessor, so its clock is set past its silence.
  void Start(server::ServerOptions options = {.memory_bytes = 16 * kMiB}) {
    options.listen = {Host(), 0};
    options.insecure = true;
    options.threads = 2;
    options.rdma = GetParam() == Transport::kRdma ? server::RdmaMode::kOn : server::RdmaMode::kOff;
    server_ = Must(server::Server::Start(options, server_clock_));
    SkipServerTime(proto::kTrustTerm);
    server_options = std::move(options);
    server_options.listen.port = endpoint().port();
  }

  // In order, and on the same port.
  void RestartServer() {
    EXPECT_OK(server_->Stop(server::Server::Shards::kKeep, [] { return false; }));
    server_.reset();
    server_ = Must(server::Server::Start(server_options, server_clock_));
  }

  void StopServer() { server_.reset(); }
  void SkipServerTime(Duration duration) { server_clock_.skipped += duration.count(); }
  const Endpoint& endpoint() const { return server_->endpoint(); }
  std::unique_ptr<Client> Connect(const Options& options = {}) {
    return ConnectTo(endpoint().ToString(), options);
  }

  std::unique_ptr<AsyncClient> ConnectAsync() {
    std::unique_ptr<AsyncClient> client;
    const Status status = AsyncClient::Open({.transport = GetParam(), .timeout = kTimeout},
                                            endpoint().ToString(), &client);
    return Must(status.ok() ? Result<std::unique_ptr<AsyncClient>>(std::move(client)) : status);
  }

  // For tests that speak the protocol themselves.
  std::unique_ptr<client::Dialer> NewDialer() const {
    return client::NewNetworkDialer({Host(), endpoint().port()}, {.transport = GetParam()});
  }
  std::unique_ptr<Channel> RawChannel() { return Must(NewDialer()->Dial(deadline)).channel; }
  std::unique_ptr<Channel> RawTcp() {
    return NewTcpChannel(Must(ConnectTcp(endpoint(), deadline)));
  }
  proto::Welcome Welcome(std::string_view token = "") {
    const auto key = token.empty() ? std::nullopt : std::optional(Must(TlsKey::For(token)));
    const auto channel =
        Must(proto::OpenChannel(Must(ConnectTcp(endpoint(), deadline)), key, deadline));
    return Must(proto::Greet(*channel, deadline)).welcome;
  }

  Deadline deadline{SystemClock(), 2 * kTimeout};
  server::ServerOptions server_options;

 private:
  struct SkippingClock final : Clock {
    Instant Now() override { return SystemClock().Now() + Duration(skipped); }
    void SleepFor(Duration duration) override { SystemClock().SleepFor(duration); }
    std::atomic<int64_t> skipped = 0;
  };

  SkippingClock server_clock_;
  std::unique_ptr<server::Server> server_;
};

class Conformance : public TransportTest {};
class Faults : public TransportTest {};
class Protocol : public TransportTest {};
class Race : public TransportTest {};
class SharedClient : public TransportTest {};

}  // namespace leasekv

#define LEASEKV_INSTANTIATE_SUITES(...)                                    \
  INSTANTIATE_TEST_SUITE_P(On, Conformance, testing::Values(__VA_ARGS__),  \
                           testing::PrintToStringParamName());             \
  INSTANTIATE_TEST_SUITE_P(On, Faults, testing::Values(__VA_ARGS__),       \
                           testing::PrintToStringParamName());             \
  INSTANTIATE_TEST_SUITE_P(On, Protocol, testing::Values(__VA_ARGS__),     \
                           testing::PrintToStringParamName());             \
  INSTANTIATE_TEST_SUITE_P(On, SharedClient, testing::Values(__VA_ARGS__), \
                           testing::PrintToStringParamName());             \
  INSTANTIATE_TEST_SUITE_P(On, Race, testing::Values(__VA_ARGS__),         \
                           testing::PrintToStringParamName())
