// What clients send to a server. Afterwards it must serve another client as ever.

#include <sys/socket.h>

#include "server/net/memcached/port_codec.h"
#include "tests/fuzz/scripted_channel.h"
#include "tests/support/matchers.h"
#include "tests/support/rig.h"

namespace leasekv::fuzz {
namespace {

using Activity = server::ConnectionRunner::Activity;
using proto::Op;

constexpr uint64_t kMemory = 256 * kKiB;

void RequireHealth(Rig& rig) {
  rig.clock().SleepFor(2min);
  const std::unique_ptr<Client> client = rig.NewClient();
  Require(client->Set("key", "value").ok() && ValueOf(*client, "key") == "value", "a set works");
  Require(client->Flush().ok() && Stat(*client, "used_bytes") == 0, "all memory comes back");
}

// Most are well framed, or few would get past the first check.
std::string DrawRequest(FuzzedDataProvider& input, const proto::Geometry& geometry,
                        size_t& bytes_owed) {
  proto::Request request{.op = Op::kMore};
  if (input.ConsumeIntegral<uint8_t>() >= 248) return input.ConsumeRandomLengthString();
  if (bytes_owed > 0) {
    if (input.ConsumeIntegral<uint8_t>() >= 248) {
      bytes_owed = 0;
      return std::string(BytesOf(proto::Request{.op = Op::kCancel}));
    }
    const size_t part = std::min(bytes_owed, proto::kMaxRequestBody);
    bytes_owed -= part;
    return StrCat(BytesOf(request), std::string(part, 'v'));
  }
  const int op = input.ConsumeIntegralInRange(0, 39);
  const std::string key = input.ConsumeRandomLengthString(2);
  std::string fields;
  while (fields.size() < 100 && input.ConsumeBool()) {
    const auto word = input.ConsumeBool()
                          ? input.ConsumeIntegralInRange<uint64_t>(0, proto::kAllSwitches)
                          : Draw<uint64_t>(input);
    fields +=
        StrCat(BytesOf(proto::FieldHeader{Draw<uint16_t>(input), sizeof(word)}), BytesOf(word));
  }
  request = {.op = static_cast<Op>(op < 30 ? op : op - 30 + static_cast<int>(Op::kMore)),
             .lease_for = Draw<uint8_t>(input),
             .key_size = static_cast<uint16_t>(key.size()),
             .fields_size = static_cast<uint16_t>(fields.size()),
             .flags = Draw<uint32_t>(input),
             .ttl_ns = Draw<int64_t>(input),
             .version = Draw<uint64_t>(input)};
  std::string value = input.ConsumeBool() ? std::string(BytesOf(geometry.HashKey(key))) : "";
  value += input.ConsumeRandomLengthString();
  request.value_size = value.size();
  if ((proto::TraitsOf(request.op) & proto::kStores) != 0 && input.ConsumeBool())
    request.value_size += Draw<uint32_t>(input) * 256;
  value.resize(
      std::min<size_t>(request.value_size, proto::kMaxRequestBody - key.size() - fields.size()),
      'v');
  bytes_owed = request.value_size - value.size();
  return StrCat(BytesOf(request), fields, key, value);
}

}  // namespace

void Requests(FuzzedDataProvider& input) {
  Rig rig(kMemory);
  rig.clock().SleepFor(proto::kTrustTerm);
  server::Ownership* ownership = input.ConsumeBool() ? &rig.engine().JoinCluster() : nullptr;
  const auto set_shards = [&](server::Ownership::State even_ones) {
    for (size_t shard = 0; ownership != nullptr && shard < cluster::kShards; ++shard) {
      ownership->Set(shard, shard % 2 == 0 ? even_ones : server::Ownership::State::kOwned,
                     /*move=*/1);
    }
    if (ownership != nullptr) ownership->SetAuthority(proto::kNever);
  };
  set_shards(server::Ownership::State::kIncoming);
  {
    size_t bytes_owed = 0;
    const auto script = [&](std::string_view) -> std::optional<std::string> {
      if (input.remaining_bytes() == 0) return std::nullopt;
      return DrawRequest(input, rig.engine().geometry(), bytes_owed);
    };
    const auto role = input.ConsumeBool() ? std::nullopt : std::optional(server::Role::kAdmin);
    server::ConnectionRunner runner(
        rig.service(),
        std::make_unique<server::NativeCodec>(rig.service(),
                                              std::make_unique<ScriptedChannel>(script), role),
        [] {});
    for (int turns = 0; turns < 1000 && runner.Serve() != Activity::kIdle; ++turns)
      rig.clock().SleepFor(100ms);
  }
  set_shards(server::Ownership::State::kOwned);
  RequireHealth(rig);
}

// The first byte chooses the protocol, and the last one the tokens. With one, the input also
// reaches the login and TLS.
void Memcached(FuzzedDataProvider& input) {
  Rig rig(kMemory);
  rig.clock().SleepFor(proto::kTrustTerm);
  const auto last = input.ConsumeIntegral<uint8_t>();
  server::Tokens tokens;
  if (last == 'U' || last == 'B') tokens.users = {"sesame"};
  if (last == 'A' || last == 'B') tokens.admins = {"master"};
  Require(rig.service().access.SetTokens(tokens).ok(), "tokens can be set");
  std::string sent;
  std::array<int, 2> ends{};
  Require(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, ends.data()) == 0,
          "sockets are made");
  const Fd own(ends[0]);
  {
    server::ConnectionRunner runner(
        rig.service(), std::make_unique<server::memcached::PortCodec>(rig.service(), Fd(ends[1])),
        [] {});
    // A backslash ends what arrives at once, and a tilde stands for many bytes.
    while (input.remaining_bytes() > 0) {
      std::string piece;
      for (const char byte : input.ConsumeRandomLengthString())
        piece.append(byte == '~' && piece.size() < 100'000 ? 10'000 : 1, byte);
      sent.append(piece, 0,
                  std::max<ssize_t>(send(own.get(), piece.data(), piece.size(), MSG_NOSIGNAL), 0));
      static std::array<char, 64 * kKiB> replies;
      for (int turns = 0; turns < 100; ++turns) {
        runner.link().Wake(/*hung_up=*/false);
        const Activity activity = runner.Serve();
        rig.clock().SleepFor(10ms);
        if (recv(own.get(), replies.data(), replies.size(), 0) <= 0 && activity == Activity::kIdle)
          break;
      }
    }
  }
  const auto has_sent = [&sent](std::string_view token) {
    return sent.find(StrCat(" ", token, "\r\n")) != std::string::npos ||
           sent.find(StrCat(std::string(1, '\0'), token)) != std::string::npos;
  };
  if (!tokens.users.empty() && !has_sent("sesame") && !has_sent("master")) {
    const proto::Stats stats = rig.engine().Stats();
    Require(stats.at("writes") + stats.at("served_misses") == 0, "no command runs before a login");
  }
  RequireHealth(rig);
}

}  // namespace leasekv::fuzz
