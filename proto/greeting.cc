#include "proto/greeting.h"

#include "common/hash.h"
#include "common/transport/socket.h"
#include "common/transport/tcp_channel.h"

namespace leasekv::proto {
namespace {

constexpr uint16_t kRdmaAddressTag = 1;
constexpr size_t kMaxRdmaAddresses = 16;

// A server that is full, or has no token, refuses in clear. Anyone could have sent that, so it
// only ever chooses the error.
Status WhyNoTls(const TcpStream& stream) {
  std::string_view reply = stream.clear_reply();
  if (!Take<MessageLength>(reply) || !reply.starts_with(BytesOf(kMagic))) return stream.status();
  LEASEKV_ASSIGN_OR_RETURN(const Hello hello, TakeHello(reply));
  if (hello.code == Code::kUnavailable) return {hello.code, Escape(reply)};
  return Error(Code::kPermissionDenied,
               "the client has a token and the server has none, so it cannot prove itself; give "
               "the server that --auth_token_file, or the client no token");
}

}  // namespace

Result<std::unique_ptr<Channel>> OpenChannel(Fd socket, const std::optional<TlsKey>& key,
                                             Deadline& deadline) {
  TcpStream stream(std::move(socket));
  if (key) stream.ConnectTls(*key);
  while (!stream.Handshake()) {
    if (!stream.status().ok()) return WhyNoTls(stream);
    if (stream.ended()) return Error(Code::kUnavailable, "the peer closed the connection");
    const pollfd watched = stream.descriptors().front();
    if (!AwaitEvent(watched.fd, watched.events, deadline)) return NoAnswer(deadline);
  }
  return NewTcpChannel(std::move(stream));
}

Result<Greeting> Greet(Channel& channel, Deadline& deadline) {
  channel.Send(BytesOf(Hello{}), {});
  channel.Flush();
  LEASEKV_ASSIGN_OR_RETURN(std::string_view message, AwaitMessage(channel, deadline));
  LEASEKV_ASSIGN_OR_RETURN(const Hello hello, TakeHello(message));
  if (hello.code != Code::kOk) return Status(hello.code, Escape(message));
  const std::optional<Welcome> welcome = Take<Welcome>(message);
  const auto malformed = [] {
    return Error(Code::kProtocolError, "the server's welcome is malformed");
  };
  if (!welcome || !welcome->geometry.IsValid() || welcome->fields_size > message.size())
    return malformed();
  Greeting greeting{*welcome, Escape(message.substr(welcome->fields_size))};
  for (std::string_view fields = message.substr(0, welcome->fields_size); !fields.empty();) {
    const std::optional<Field> field = TakeField(fields);
    if (!field) return malformed();
    if (field->tag == kRdmaAddressTag && greeting.rdma_addresses.size() < kMaxRdmaAddresses)
      greeting.rdma_addresses.emplace_back(field->bytes);
  }
  return greeting;
}

std::string EncodeRdmaAddresses(std::span<const Endpoint> addresses) {
  std::string fields;
  for (const Endpoint& address : addresses.first(std::min(addresses.size(), kMaxRdmaAddresses))) {
    const std::string text = address.ToString();
    fields +=
        StrCat(BytesOf(FieldHeader{kRdmaAddressTag, static_cast<uint16_t>(text.size())}), text);
  }
  return fields;
}

uint64_t ClusterId(std::string_view name) { return Hash(name, /*seed=*/0) | 1; }

Status CheckMember(const Welcome& welcome, std::string_view cluster) {
  if (welcome.cluster_id == ClusterId(cluster)) return {};
  return Error(Code::kUnavailable, "the server there is no member of the cluster ", Escape(cluster),
               "; check its --etcd and --cluster");
}

Result<std::string_view> AwaitMessage(Channel& channel, Deadline& deadline) {
  while (true) {
    if (const std::optional<std::string_view> message = channel.Receive()) return *message;
    LEASEKV_RETURN_IF_ERROR(channel.status());
    if (deadline.Passed()) return NoAnswer(deadline);
    channel.Wait(/*for_room=*/false, deadline);
  }
}

Status NoAnswer(const Deadline& deadline) {
  if (deadline.cancelled()) return Error(Code::kDeadlineExceeded, "the call was cancelled");
  return Error(
      Code::kDeadlineExceeded, "the server did not answer within ",
      FormatDuration(deadline.timeout()),
      "; it may be stopped, overloaded or just started, or a write may be waiting for a dead "
      "client's read lease (--max_read_lease); check it or allow more time");
}

}  // namespace leasekv::proto
