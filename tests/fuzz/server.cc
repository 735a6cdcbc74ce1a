// What native clients send to a server.

#include "tests/fuzz/health.h"
#include "tests/fuzz/scripted_channel.h"

namespace leasekv::fuzz {
namespace {

using Activity = server::ConnectionRunner::Activity;
using proto::Op;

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
  Rig rig(kServerMemory);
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

}  // namespace leasekv::fuzz
