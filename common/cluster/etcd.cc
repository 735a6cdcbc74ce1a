#include "common/cluster/etcd.h"

#include <condition_variable>
#include <deque>
#include <mutex>
#include <nlohmann/json.hpp>

#include "common/base64.h"
#include "common/files.h"
#include "common/thread.h"

namespace leasekv::cluster {
namespace {

using Json = nlohmann::json;

// A watch on a hung etcd would stay silent for ever, so every watch ends after this long.
constexpr Duration kWatchTime = 60s;

constexpr std::string_view kOverQuota =
    "it is over its space quota, so the cluster's map cannot change; compact and defragment it, "
    "then run etcdctl alarm disarm";

// gRPC status codes.
constexpr int kPermissionDenied = 7;
constexpr int kUnauthenticated = 16;

// The gateway sends 64-bit numbers as text, and leaves zeros out.
int64_t Number(const Json& object, const char* name) { return std::stoll(object.value(name, "0")); }

Etcd::Entry EntryOf(const Json& pair) {
  // Bad base64 throws, as a missing field does, and the caller reports a malformed reply.
  return {DecodeBase64(pair.at("key").get<std::string>()).value(),
          DecodeBase64(pair.value("value", "")).value(), Number(pair, "mod_revision")};
}

std::string EndOf(const std::string& prefix) {
  return prefix.substr(0, prefix.size() - 1) + static_cast<char>(prefix.back() + 1);
}

Json ToRequest(const Etcd::Condition& condition) {
  const auto& [key, revision, value, is_prefix] = condition;
  if (value)
    return {{"key", EncodeBase64(key)}, {"target", "VALUE"}, {"value", EncodeBase64(*value)}};
  Json compare = {{"key", EncodeBase64(key)},
                  {"target", "MOD"},
                  {"result", revision ? "EQUAL" : "GREATER"},
                  {"mod_revision", StrCat(revision.value_or(0))}};
  if (is_prefix) compare["range_end"] = EncodeBase64(EndOf(key));
  return compare;
}

Json ToRequest(const Etcd::Change& change) {
  const auto& [key, value, lease] = change;
  if (!value) return {{"request_delete_range", {{"key", EncodeBase64(key)}}}};
  return {
      {"request_put",
       {{"key", EncodeBase64(key)}, {"value", EncodeBase64(*value)}, {"lease", StrCat(lease)}}}};
}

Json ToRequest(const Etcd::Query& query) {
  const auto& [key, is_prefix, from, limit, keys_only] = query;
  Json range = {
      {"key", EncodeBase64(from.empty() ? key : from)}, {"limit", limit}, {"keys_only", keys_only}};
  if (is_prefix) range["range_end"] = EncodeBase64(EndOf(key));
  return {{"request_range", range}};
}

template <typename Part>
void AppendRequests(const std::vector<Part>& parts, Json& list) {
  for (const Part& part : parts) list.push_back(ToRequest(part));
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
  if (message.find("database space exceeded") != std::string::npos)
    return Error(Code::kUnavailable, kOverQuota);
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
    // Report a refusal in preference to a URL that is down, since it is more informative.
    if (failure.ok() || code != Code::kUnavailable)
      failure = Error(code, "etcd at ", Escape(options_.urls[current_url_]), ": ", why.message());
    // The first try is short, to skip a dead member quickly. Later ones allow for a slow etcd.
    if (timed_out && failure.code() == Code::kUnavailable && http_.HasTimeLeft()) {
      timeout *= 2;
      tries_left = options_.urls.size();
    }
    current_url_ = (current_url_ + 1) % options_.urls.size();
  }
  return failure;
}

// Logs in again when refused, since a token expires after a few idle minutes or an etcd restart.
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
  if (response.status == 404 && !response.body.starts_with('{')) {
    return Error(Code::kProtocolError,
                 "it has no JSON gateway (HTTP 404); start etcd with --enable-grpc-gateway, and "
                 "give etcd's client port, not its peer port or a gRPC proxy");
  }
  Json reply = Json::parse(response.body);
  // From etcd 3.6 on, only streaming calls wrap a refusal in "error".
  if (reply.contains("error") || (response.status != 200 && reply.contains("code")))
    return Refusal(reply);
  if (response.status != 200) return NotEtcd();
  return reply;
}

Status Etcd::SkipEndpoint(std::string_view why) {
  const size_t number = std::exchange(current_url_, (current_url_ + 1) % options_.urls.size());
  return Error(Code::kUnavailable, "etcd at ", Escape(options_.urls[number]), ": ", why);
}

Result<Etcd::Snapshot> Etcd::Run(const Transaction& transaction) {
  Json body = {{"compare", Json::array()}, {"success", Json::array()}, {"failure", Json::array()}};
  AppendRequests(transaction.conditions, body["compare"]);
  AppendRequests(transaction.changes, body["success"]);
  AppendRequests(transaction.queries, body["success"]);
  if (!transaction.conditions.empty()) AppendRequests(transaction.queries, body["failure"]);
  return Call("kv/txn", body, [&](const Json& reply) {
    const Json& header = reply.at("header");
    Snapshot snapshot{
        {header.value("cluster_id", ""), header.value("member_id", ""), Number(header, "revision")},
        reply.value("succeeded", false)};
    const size_t first = snapshot.succeeded ? transaction.changes.size() : 0;
    for (size_t i = 0; i < transaction.queries.size(); ++i) {
      std::vector<Entry>& entries = snapshot.found.emplace_back();
      for (const Json& pair :
           reply.at("responses").at(first + i).at("response_range").value("kvs", Json::array()))
        entries.push_back(EntryOf(pair));
    }
    return snapshot;
  });
}

Result<std::map<std::string, Etcd::Snapshot>> Etcd::ReadEverywhere(const Query& query,
                                                                   Duration moment) {
  // Use at most a quarter of the deadline, to leave time for the calls that follow.
  const Duration first_wait = http_.ShareOf(std::min(timeout_, 4 * moment), 4);
  std::deque<Etcd> singles;
  for (const std::string& url : DistinctUrls()) {
    EtcdOptions single = options_;
    single.urls = {url};
    singles.emplace_back(single, first_wait + moment);
  }

  std::mutex mutex;
  std::condition_variable changed;
  std::map<std::string, Snapshot> answers;
  size_t ended = 0;
  const auto read = [&](Etcd* single) {
    Result<Snapshot> answer = single->Run({.queries = {query}});
    const std::lock_guard lock(mutex);
    if (answer.ok()) answers[single->options_.urls[0]] = std::move(*answer);
    ++ended;
    changed.notify_one();
  };
  std::vector<std::thread> threads;
  const auto await = [&](Duration limit, bool one_will_do) {
    for (Deadline deadline(SystemClock(), limit); !deadline.Passed() && !http_.IsOutOfTime();) {
      std::unique_lock lock(mutex);
      if (ended == threads.size() || (one_will_do && !answers.empty())) return;
      changed.wait_for(lock, std::min(deadline.Remaining(), Deadline::kCancelInterval));
    }
  };

  Status started;
  for (Etcd& single : singles) {
    Result<std::thread> thread = StartThread("leasekv-ask", std::bind_front(read, &single));
    if (thread.ok())
      threads.push_back(std::move(*thread));
    else
      started = thread.status();
  }
  await(first_wait, /*one_will_do=*/true);
  await(http_.ShareOf(moment, 4), /*one_will_do=*/false);
  for (Etcd& single : singles) single.http_.Stop();
  for (std::thread& thread : threads) thread.join();
  LEASEKV_RETURN_IF_ERROR(started);

  while (!answers.empty() && !answers.contains(options_.urls[current_url_]))
    current_url_ = (current_url_ + 1) % options_.urls.size();
  return answers;
}

// "Already exists" counts as success, since a try that timed out may have created the lease.
Status Etcd::Grant(uint64_t lease, std::chrono::seconds ttl) {
  const Result<bool> granted = Call("lease/grant", {{"ID", StrCat(lease)}, {"TTL", ttl.count()}},
                                    [](const Json&) { return true; });
  return granted.ok() || granted.status().message().ends_with("lease already exists")
             ? Status()
             : granted.status();
}

Result<bool> Etcd::KeepAlive(uint64_t lease) {
  return Call("lease/keepalive", {{"ID", StrCat(lease)}},
              [](const Json& reply) { return Number(reply.at("result"), "TTL") > 0; });
}

Result<Etcd::Lease> Etcd::ReadLease(uint64_t lease) {
  return Call("lease/timetolive", {{"ID", StrCat(lease)}}, [](const Json& reply) {
    return Lease{Number(reply, "grantedTTL"), std::min<int64_t>(Number(reply, "TTL"), INT32_MAX)};
  });
}

Result<std::vector<uint64_t>> Etcd::ListLeases() {
  return Call("lease/leases", Json::object(), [](const Json& reply) {
    std::vector<uint64_t> ids;
    for (const Json& lease : reply.value("leases", Json::array()))
      ids.push_back(Number(lease, "ID"));
    return ids;
  });
}

Result<Etcd::MemberStatus> Etcd::ReadStatus() {
  if (!may_read_status_) return MemberStatus{};
  Result<MemberStatus> status = Call("maintenance/status", Json::object(), [&](const Json& reply) {
    MemberStatus found{reply.at("header").value("member_id", ""), Number(reply, "raftIndex")};
    const Json errors = reply.value("errors", Json::array());
    if (errors.empty()) return found;
    const std::string error = errors.at(0);
    found.alarm = StrCat(
        "etcd at ", Escape(options_.urls[current_url_]), ": ",
        error.find("NOSPACE") == std::string::npos ? Escape(error) : std::string(kOverQuota));
    return found;
  });
  // After one refusal, stop asking: each further refusal would cost a new login.
  may_read_status_ = status.status().code() != Code::kPermissionDenied;
  if (may_read_status_) return status;
  return MemberStatus{};
}

void Etcd::Watch(std::string_view key, int64_t revision,
                 const std::function<void(const Entry&)>& on_put,
                 const std::function<bool()>& go_on) {
  const Json body = {
      {"create_request", {{"key", EncodeBase64(key)}, {"start_revision", StrCat(revision + 1)}}}};
  const auto on_line = [&](std::string_view line) {
    try {
      const Json result = Json::parse(line).at("result");
      for (const Json& event : result.value("events", Json::array())) {
        if (event.contains("type")) return false;  // The key was deleted.
        on_put(EntryOf(event.at("kv")));
      }
      return !result.value("canceled", false);
    } catch (const std::exception&) {
      return false;
    }
  };
  // The result is ignored: the caller reads the key again, and that read reports any error.
  (void)http_.Post({StrCat(options_.urls[current_url_], "/v3/watch"), body.dump(), token_,
                    kWatchTime, on_line, go_on});
}

}  // namespace leasekv::cluster
