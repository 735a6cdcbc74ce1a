#include "common/cluster/etcd.h"

#include <resolv.h>

#include <cstring>
#include <nlohmann/json.hpp>

#include "common/files.h"

namespace leasekv::cluster {
namespace {

using Json = nlohmann::json;

// A watch of an etcd that has stopped stays silent, so each one ends after this long.
constexpr Duration kWatchTime = 60s;

// gRPC's.
constexpr int kPermissionDenied = 7;
constexpr int kUnauthenticated = 16;

std::string ToBase64(std::string_view bytes) {
  std::string text(bytes.size() / 3 * 4 + 5, '\0');
  text.resize(b64_ntop(reinterpret_cast<const u_char*>(bytes.data()), bytes.size(), text.data(),
                       text.size()));
  return text;
}

std::string FromBase64(const std::string& text) {
  std::string bytes(text.size() + 1, '\0');
  bytes.resize(
      std::max(b64_pton(text.c_str(), reinterpret_cast<u_char*>(bytes.data()), bytes.size()), 0));
  return bytes;
}

// The gateway sends 64-bit numbers as text, and leaves zeros out.
int64_t Number(const Json& object, const char* name) { return std::stoll(object.value(name, "0")); }

Etcd::Entry EntryOf(const Json& pair) {
  return {FromBase64(pair.at("key")), FromBase64(pair.value("value", "")),
          Number(pair, "mod_revision")};
}

Etcd::Lease LeaseOf(const Json& reply) {
  return {static_cast<uint64_t>(Number(reply, "ID")),
          std::chrono::seconds(std::clamp<int64_t>(Number(reply, "TTL"), 0, INT32_MAX))};
}

Status NotEtcd() {
  return Error(Code::kProtocolError,
               "it does not answer as etcd 3.4 or later does; check that this is etcd's client "
               "port, and whether it uses TLS");
}

Status Refusal(const Json& reply) {
  const Json& error = reply.value("error", Json()).is_object() ? reply.at("error") : reply;
  const std::string message = Escape(error.value("message", ""));
  const int code = error.value("code", error.value("grpc_code", 0));
  if (message.find("authentication failed") != std::string::npos) {
    return Error(Code::kPermissionDenied,
                 "it refuses the user or the password; check user and password_file");
  }
  if (code == kUnauthenticated || message.find("user name is empty") != std::string::npos ||
      message.find("revision of auth store") != std::string::npos) {
    return Error(Code::kPermissionDenied, "it wants a login; give user and password_file");
  }
  if (code == kPermissionDenied) {
    return Error(Code::kPermissionDenied, message, "; grant the user's role the prefix /leasekv/");
  }
  return Error(Code::kUnavailable, message);
}

}  // namespace

// Each process starts at a URL of its own, so that the watches spread over etcd's members.
Etcd::Etcd(const EtcdOptions& options, Duration timeout)
    : options_(options),
      timeout_(timeout),
      http_(options),
      current_url_(SystemClock().Now().time_since_epoch() / 1us % options.urls.size()) {}

template <typename Parse>
auto Etcd::Call(std::string_view path, const Json& body, Parse parse)
    -> Result<decltype(parse(body))> {
  Status failure;
  Duration timeout = http_.ShareOf(timeout_, options_.urls.size());
  for (size_t tries_left = options_.urls.size(); tries_left-- > 0;) {
    Status why;
    try {
      const Result<Json> reply = PostLoggedIn(path, body, timeout);
      if (reply.ok()) return parse(*reply);
      why = reply.status();
    } catch (const std::exception&) {  // A field is missing, or of the wrong kind.
      why = NotEtcd();
    }
    const bool timed_out = why.code() == Code::kDeadlineExceeded;
    const Code code = timed_out ? Code::kUnavailable : why.code();
    // A refusal says more than a URL that is down.
    if (failure.ok() || code != Code::kUnavailable)
      failure = Error(code, "etcd at ", Escape(options_.urls[current_url_]), ": ", why.message());
    // The first try is short, to pass over a silent member. But etcd may only be slow.
    if (timed_out && failure.code() == Code::kUnavailable && http_.HasTimeLeft()) {
      timeout *= 2;
      tries_left = options_.urls.size();
    }
    current_url_ = (current_url_ + 1) % options_.urls.size();
  }
  return failure;
}

// A token ends after a few idle minutes, and when etcd restarts.
Result<Json> Etcd::PostLoggedIn(std::string_view path, const Json& body, Duration timeout) {
  if (options_.user.empty() || !token_.empty()) {
    Result<Json> reply = Post(path, body, timeout);
    if (options_.user.empty() || reply.status().code() != Code::kPermissionDenied) return reply;
  }
  LEASEKV_RETURN_IF_ERROR(LogIn(timeout));
  return Post(path, body, timeout);
}

Status Etcd::LogIn(Duration timeout) {
  token_.clear();
  LEASEKV_ASSIGN_OR_RETURN(const std::string text, ReadTextFile(options_.password_file));
  const Json login = {{"name", options_.user}, {"password", Trim(text)}};
  LEASEKV_ASSIGN_OR_RETURN(const Json reply, Post("auth/authenticate", login, timeout));
  token_ = reply.at("token");
  return {};
}

Result<Json> Etcd::Post(std::string_view path, const Json& body, Duration timeout) {
  LEASEKV_ASSIGN_OR_RETURN(
      const Http::Response response,
      http_.Post({StrCat(options_.urls[current_url_], "/v3/", path),
                  body.dump(-1, ' ', false, Json::error_handler_t::replace), token_, timeout}));
  if (response.body.find("CommonName") != std::string::npos && response.status != 200) {
    return Error(Code::kPermissionDenied,
                 "with logins on, its gateway refuses a certificate that has a common name; make "
                 "one without");
  }
  Json reply = Json::parse(response.body);
  // From 3.6 on, only a stream's refusal has "error".
  if (reply.contains("error") || (response.status != 200 && reply.contains("code")))
    return Refusal(reply);
  if (response.status != 200) return NotEtcd();
  return reply;
}

Result<Etcd::Snapshot> Etcd::Read(std::span<const Query> queries) {
  Json ranges = Json::array();
  for (const auto& [key, is_prefix, limit, keys_only] : queries) {
    Json range = {{"key", ToBase64(key)}, {"limit", limit}, {"keys_only", keys_only}};
    if (is_prefix)
      range["range_end"] =
          ToBase64(key.substr(0, key.size() - 1) + static_cast<char>(key.back() + 1));
    ranges.push_back({{"request_range", range}});
  }
  return Call("kv/txn", {{"success", ranges}}, [&](const Json& reply) {
    Snapshot snapshot{Number(reply.at("header"), "revision")};
    for (size_t i = 0; i < queries.size(); ++i) {
      std::vector<Entry>& entries = snapshot.found.emplace_back();
      for (const Json& pair :
           reply.at("responses").at(i).at("response_range").value("kvs", Json::array()))
        entries.push_back(EntryOf(pair));
    }
    return snapshot;
  });
}

Result<bool> Etcd::PutIfAt(int64_t revision, std::string_view key, std::string_view value,
                           uint64_t lease) {
  const Json compare = {
      {"key", ToBase64(key)}, {"target", "MOD"}, {"mod_revision", StrCat(revision)}};
  const Json put = {
      {"request_put",
       {{"key", ToBase64(key)}, {"value", ToBase64(value)}, {"lease", StrCat(lease)}}}};
  return Call("kv/txn", {{"compare", Json::array({compare})}, {"success", Json::array({put})}},
              [](const Json& reply) { return reply.value("succeeded", false); });
}

Result<Etcd::Lease> Etcd::Grant(std::chrono::seconds ttl) {
  return Call("lease/grant", {{"TTL", ttl.count()}}, LeaseOf);
}

Result<Etcd::Lease> Etcd::KeepAlive(uint64_t lease) {
  return Call("lease/keepalive", {{"ID", StrCat(lease)}},
              [](const Json& reply) { return LeaseOf(reply.at("result")); });
}

Status Etcd::Revoke(uint64_t lease) {
  return Call("lease/revoke", {{"ID", StrCat(lease)}}, [](const Json&) { return true; }).status();
}

Result<std::string> Etcd::Version() {
  return Call("maintenance/status", Json::object(),
              [](const Json& reply) { return reply.at("version").get<std::string>(); });
}

void Etcd::Watch(std::string_view key, int64_t revision,
                 const std::function<void(const Entry&)>& on_put,
                 const std::function<bool()>& go_on) {
  const Json body = {
      {"create_request", {{"key", ToBase64(key)}, {"start_revision", StrCat(revision + 1)}}}};
  const auto on_line = [&](std::string_view line) {
    try {
      const Json result = Json::parse(line).at("result");
      for (const Json& event : result.value("events", Json::array())) {
        if (!event.contains("type")) on_put(EntryOf(event.at("kv")));
      }
      return !result.value("canceled", false);
    } catch (const std::exception&) {
      return false;
    }
  };
  // However it ends, the caller reads the key again, which reports what is wrong.
  (void)http_.Post({StrCat(options_.urls[current_url_], "/v3/watch"), body.dump(), token_,
                    kWatchTime, on_line, go_on});
}

bool MayRevokeLiveLeases(const std::string& version) {
  const char* first_sound = version.starts_with("3.5.") ? "3.5.13" : "3.4.31";
  return strverscmp(version.c_str(), first_sound) < 0;
}

}  // namespace leasekv::cluster
