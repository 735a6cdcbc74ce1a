// TLS under a TcpStream, with the test as the network between its two ends.

#include <openssl/err.h>
#include <sys/socket.h>
#include <sys/wait.h>

#include <csignal>
#include <thread>

#include "common/random.h"
#include "common/transport/tcp_stream.h"
#include "tests/support/matchers.h"
#include "tests/support/patterns.h"

namespace leasekv {
namespace {

struct SocketPair {
  SocketPair() {
    std::array<int, 2> ends{-1, -1};
    socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, ends.data());
    inner = Fd(ends[0]);
    outer = Fd(ends[1]);
    const int small = 4096;  // So that records are cut short by a full socket.
    setsockopt(inner.get(), SOL_SOCKET, SO_SNDBUF, &small, sizeof(small));
  }

  Fd inner;
  Fd outer;
};

FindTlsKey Knowing(std::string_view token) {
  return [key = Must(TlsKey::For(token))](std::string_view identity) {
    return identity == key.identity ? std::optional(key) : std::nullopt;
  };
}

// Moves up to `most` bytes, and gives them.
std::string Carry(const Fd& from, const Fd& to, size_t most = 4096) {
  std::string bytes(most, 0);
  const ssize_t got = recv(from.get(), bytes.data(), most, MSG_PEEK);
  bytes.resize(got > 0 ? std::max<ssize_t>(send(to.get(), bytes.data(), got, MSG_NOSIGNAL), 0) : 0);
  if (!bytes.empty()) recv(from.get(), bytes.data(), bytes.size(), 0);
  return bytes;
}

std::string TakeInput(TcpStream& stream) {
  std::string input;
  stream.Wake(/*hung_up=*/false);
  while (stream.readable() && stream.Fill()) {
    input += stream.input();
    stream.Consume(stream.input().size());
  }
  return input;
}

struct TlsLink {
  explicit TlsLink(TlsKey key = Must(TlsKey::For("sesame"))) {
    client.ConnectTls(std::move(key));
    server.OfferTls(Knowing("sesame"));
  }

  void Step(size_t most = 4096) {
    client_got += TakeInput(client);
    captured += Carry(near.outer, far.outer, most);
    server_got += TakeInput(server);
    Carry(far.outer, near.outer, most);
  }

  // Returns whether it has arrived.
  bool Deliver(std::string_view bytes, size_t most = 4096) {
    server_got.clear();
    client.Write(bytes);
    for (int i = 0; i < 5000 && server_got != bytes && server.status().ok(); ++i) Step(most);
    return server_got == bytes;
  }

  SocketPair near;
  SocketPair far;
  TcpStream client{std::move(near.inner)};
  TcpStream server{std::move(far.inner)};
  std::string client_got;
  std::string server_got;
  std::string captured;  // From the client.
};

TEST(Tls, AHandshakeMayArriveByteByByte) {
  TlsLink link;
  ASSERT_TRUE(link.Deliver("a private message", /*most=*/1));
  EXPECT_EQ(link.server.proven_identity(), Must(TlsKey::For("sesame")).identity);
  EXPECT_THAT(link.captured, testing::Not(testing::HasSubstr("private")));
}

TEST(Tls, BytesFlowBothWaysThroughFullSockets) {
  TlsLink link;
  ASSERT_TRUE(link.Deliver("hello"));
  link.server_got.clear();
  const std::string all = Pattern("key", 1, 1'000'000);
  std::array<std::string_view, 2> unsent = {all, all};
  Random random(1);
  for (int i = 0; i < 100'000 && link.client_got.size() + link.server_got.size() < 2 * all.size();
       ++i) {
    TcpStream& stream = i % 2 == 0 ? link.client : link.server;
    const std::string_view part = unsent[i % 2].substr(0, random.Below(stream.room() + 1));
    stream.Write(part);
    unsent[i % 2].remove_prefix(part.size());
    link.Step(1 + random.Below(20'000));
  }
  EXPECT_TRUE(link.client_got == all && link.server_got == all);
}

TEST(Tls, TheRightIdentityWithAnotherSecretProvesNothing) {
  TlsKey forged = Must(TlsKey::For("sesame"));
  forged.secret[0] ^= 1;
  TlsLink link(forged);
  EXPECT_FALSE(link.Deliver("hello"));
  link.Step();
  EXPECT_EQ(link.server.proven_identity(), "");
  EXPECT_THAT(link.server.status(), Is(Code::kPermissionDenied));
  EXPECT_THAT(link.client.status(), Is(Code::kPermissionDenied, "the token is wrong"));
  EXPECT_EQ(ERR_peek_error(), 0);
}

TEST(Tls, ARecordedConnectionCannotBeReplayed) {
  TlsLink first;
  ASSERT_TRUE(first.Deliver("flush"));
  TlsLink second;
  send(second.far.outer.get(), first.captured.data(), first.captured.size(), 0);
  EXPECT_EQ(TakeInput(second.server), "");
  EXPECT_EQ(second.server.proven_identity(), "");
  EXPECT_THAT(second.server.status(), Is(Code::kPermissionDenied));
}

TEST(Tls, AChangedByteEndsTheConnection) {
  TlsLink link;
  ASSERT_TRUE(link.Deliver("hello"));
  link.client.Write("pay 100");
  link.client.Flush();
  std::array<char, 100> record{};
  const ssize_t size = recv(link.near.outer.get(), record.data(), record.size(), 0);
  record[9] ^= 1;
  send(link.far.outer.get(), record.data(), size, 0);
  EXPECT_EQ(TakeInput(link.server), "");
  EXPECT_THAT(link.server.status(), Is(Code::kUnavailable, "changed on the way"));
  EXPECT_EQ(ERR_peek_error(), 0);
}

TEST(Tls, AnErrorThatTheProgramHasLeftDoesNoHarm) {
  TlsLink link;
  ASSERT_TRUE(link.Deliver("hello"));
  ERR_raise(ERR_LIB_USER, 1);
  EXPECT_TRUE(link.Deliver("again"));
  EXPECT_OK(link.client.status());
  ERR_clear_error();
}

TEST(Tls, AClosedPeerRaisesNoSignalAndItsLastBytesArrive) {
  const auto before = std::signal(SIGPIPE, SIG_DFL);
  TlsLink link;
  ASSERT_TRUE(link.Deliver("hello"));
  link.server.Write("goodbye");
  link.server.Flush();
  Carry(link.far.outer, link.near.outer);
  link.near.outer = Fd();
  link.client.Write("anyone there?");
  link.client.Wake(/*hung_up=*/true);
  EXPECT_THAT(link.client.status(), Is(Code::kUnavailable, "Broken pipe"));
  EXPECT_EQ(TakeInput(link.client), "goodbye");
  EXPECT_TRUE(link.client.ended());
  EXPECT_EQ(ERR_peek_error(), 0);
  std::signal(SIGPIPE, before);
}

TEST(Tls, AnOrderlyEndIsNoFailure) {
  TlsLink link;
  ASSERT_TRUE(link.Deliver("hello"));
  link.server.EndOutput();
  link.Step();
  link.Step();
  EXPECT_TRUE(link.client.ended());
  EXPECT_OK(link.client.status());
}

TEST(Tls, ALongConnectionReplacesItsKey) {
  const auto bytes_on_the_wire = [](uint64_t records_per_key) {
    TlsLink link;
    const SocketPair near;
    const auto client =
        Must(TlsSession::Connect(near.inner.get(), Must(TlsKey::For("sesame")), records_per_key));
    size_t count = 0;
    for (int i = 0; i < 100 && link.server_got.size() < 10; ++i) {
      if (client->Handshake()) client->Write("x");
      count += Carry(near.outer, link.far.outer).size();
      link.server_got += TakeInput(link.server);
      Carry(link.far.outer, near.outer);
    }
    EXPECT_EQ(link.server_got, "xxxxxxxxxx");
    return count;
  };
  constexpr size_t kKeyUpdateBytes = 5 + 5 + 1 + 16;  // Header, message, type and tag.
  EXPECT_EQ(bytes_on_the_wire(3), bytes_on_the_wire(100) + 3 * kKeyUpdateBytes);
}

TEST(Tls, AChildCanConnectWhateverOtherThreadsWereDoing) {
  std::vector<std::jthread> busy(2);
  for (std::jthread& thread : busy) {
    thread = std::jthread([](const std::stop_token& stop) {
      while (!stop.stop_requested()) EXPECT_TRUE(TlsLink().Deliver("parent"));
    });
  }
  for (int round = 0; round < 20; ++round) {
    const pid_t child = fork();
    if (child == 0) {
      alarm(60);
      _exit(TlsLink().Deliver("child") ? 0 : 1);
    }
    int status = -1;
    waitpid(child, &status, 0);
    ASSERT_EQ(status, 0);
  }
}

}  // namespace
}  // namespace leasekv
