#include "server/state/saved_state.h"

#include <nlohmann/json.hpp>

#include "common/bytes.h"

namespace leasekv::server {
namespace {

using Json = nlohmann::json;

constexpr std::string_view kTitle = "leasekv state 1\n";

// These two go through the same list of fields. Reading throws if one is absent or of a wrong type.
struct FieldWriter {
  template <typename T>
  void operator()(const char* name, const T& value) const {
    if constexpr (requires { value.time_since_epoch(); }) {
      (*this)(name, value.time_since_epoch());
    } else if constexpr (std::is_same_v<T, Duration>) {
      object[name] = value.count();
    } else {
      object[name] = value;
    }
  }
  Json& object;
};

struct FieldReader {
  template <typename T>
  void operator()(const char* name, T& value) const {
    const Json& field = object.at(name);
    // Converting a fraction that is out of range would be undefined.
    const auto has_fraction = [](const Json& item) { return item.is_number_float(); };
    if (std::ranges::any_of(field, has_fraction)) throw std::invalid_argument(name);
    if constexpr (requires { typename T::period; }) {
      value = T(Duration(field.get<int64_t>()));
    } else {
      field.get_to(value);
    }
  }
  const Json& object;
};

void ServerFields(auto field, auto& state) {
  field("boot_id", state.boot_id);
  field("address", state.address);
  field("ports", state.ports);
  field("run_mark_ns", state.run_mark);
  field("last_served_ns", state.last_served);
  field("memory_bytes", state.memory_bytes);
  field("memory_checksum", state.memory_checksum);
  field("fingerprint", state.fingerprint);
  field("flush_at_ns", state.flush_at);
  field("list_state", state.list.state);
  field("list_id", state.list.id);
  field("list_address", state.list.own_address);
  field("list", state.list.list);
  field("region_bytes", state.engine.geometry.region_bytes);
  field("bucket_count", state.engine.geometry.bucket_count);
  field("hash_seed", state.engine.geometry.hash_seed);
  field("seal_seed", state.engine.geometry.seal_seed);
  field("time_zero_ns", state.engine.time_zero);
  field("version_origin_ns", state.engine.version_origin);
  field("silent_until_ns", state.engine.silent_until);
}

void MemberFields(auto field, auto& member) {
  field("cluster", member.cluster);
  field("address", member.address);
  field("id", member.id);
  field("term_ns", member.term);
  field("identity", member.history.identity);
  field("generation", member.history.generation);
  field("etcd_id", member.history.etcd_id);
  field("revision", member.history.revision);
  field("log_length", member.history.log_length);
}

void DutyFields(auto field, auto& duty) {
  field("state", duty.state);
  field("target", duty.target);
  field("move", duty.move);
  field("progress", duty.progress);
}

Status Damaged() { return Error(Code::kStorageError, "the state is damaged or half-written"); }

// It may throw.
Result<SavedState> ReadFields(const Json& head, std::string_view rest) {
  SavedState state;
  int protocol = 0;
  uint64_t pairs = 0;
  FieldReader{head}("protocol", protocol);
  if (protocol != proto::kProtocolVersion)
    return Error(Code::kUnsupported, "the state is from a release with protocol ", protocol);
  ServerFields(FieldReader{head}, state);
  if (head.contains("member")) {
    SavedMember& member = state.member.emplace();
    MemberFields(FieldReader{head["member"]}, member);
    for (const Json& duty : head["member"].at("duties"))
      DutyFields(FieldReader{duty}, member.duties.emplace_back());
    if (member.duties.size() != cluster::kShards) return Damaged();
  }
  FieldReader{head}("chain_pairs", pairs);
  const proto::Geometry& geometry = state.engine.geometry;
  if (pairs > rest.size() / sizeof(Chains::Pair) || !geometry.IsValid() ||
      geometry.region_bytes > state.memory_bytes)
    return Damaged();
  while (state.engine.chains.size() < pairs)
    state.engine.chains.push_back(*Take<Chains::Pair>(rest));
  state.engine.internals = rest;
  return state;
}

}  // namespace

std::string EncodeState(const SavedState& state) {
  Json head = {{"protocol", proto::kProtocolVersion}, {"chain_pairs", state.engine.chains.size()}};
  ServerFields(FieldWriter{head}, state);
  if (state.member) {
    MemberFields(FieldWriter{head["member"]}, *state.member);
    for (const Duty& duty : state.member->duties)
      DutyFields(FieldWriter{head["member"]["duties"].emplace_back()}, duty);
  }
  std::string bytes = StrCat(kTitle, head.dump(-1, ' ', false, Json::error_handler_t::replace),
                             "\n", BytesOfAll(std::span(state.engine.chains)));
  bytes.reserve(bytes.size() + state.engine.internals.size() + sizeof(uint64_t));
  bytes += state.engine.internals;
  bytes += BytesOf(Hash(bytes, /*seed=*/0));
  return bytes;
}

Result<SavedState> DecodeState(std::string_view bytes) {
  if (bytes.size() < kTitle.size() + sizeof(uint64_t)) return Damaged();
  std::string_view body = bytes.substr(0, bytes.size() - sizeof(uint64_t));
  if (!bytes.ends_with(BytesOf(Hash(body, /*seed=*/0)))) return Damaged();
  if (!body.starts_with(kTitle))
    return Error(Code::kUnsupported, "the state has the format of a later release");
  body.remove_prefix(kTitle.size());
  const size_t line_end = body.find('\n');
  if (line_end == std::string_view::npos) return Damaged();
  try {
    return ReadFields(Json::parse(body.substr(0, line_end)), body.substr(line_end + 1));
  } catch (const std::exception&) {
    return Damaged();
  }
}

}  // namespace leasekv::server
