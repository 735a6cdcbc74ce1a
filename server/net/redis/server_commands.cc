// The commands that describe the server.

#include <unistd.h>

#include "server/net/redis/commands.h"
#include "server/net/redis/glob.h"

namespace leasekv::server::redis {
namespace {

using Fields = std::vector<std::pair<std::string, std::string>>;

// Redis's nearest. Job queues look at it, to warn that their keys could be evicted.
std::string EvictionPolicyOf(const Service& service) {
  return service.engine.durable() ? "noeviction" : "allkeys-lru";
}

std::vector<std::pair<std::string_view, Fields>> InfoSections(Service& service) {
  const proto::Stats stats = service.Stats();
  const auto stat = [&](const char* name) { return StrCat(static_cast<uint64_t>(stats.at(name))); };
  const auto size = [&](const char* name) {
    return FormatSize(static_cast<uint64_t>(stats.at(name)));
  };
  Fields keyspace;
  const int is_complete = service.engine.has_every_key_in_memory() ? 1 : 0;
  size_t database = 0;
  for (const uint64_t count : service.engine.CountRecords()) {
    if (count > 0)
      keyspace.emplace_back(StrCat("db", database),
                            StrCat("keys=", count, ",complete=", is_complete));
    ++database;
  }
  return {
      {"Server",
       {{"redis_version", std::string(kRedisVersion)},
        {"server_name", "leasekv"},
        {"leasekv_version", LEASEKV_VERSION},
        {"redis_mode", "standalone"},
        {"arch_bits", "64"},
        {"process_id", StrCat(getpid())},
        {"uptime_in_seconds", stat("uptime_s")},
        {"uptime_in_days", StrCat(service.engine.uptime() / 24h)}}},
      {"Clients", {{"connected_clients", stat("connections")}, {"blocked_clients", "0"}}},
      {"Memory",
       {{"used_memory", stat("used_bytes")},
        {"used_memory_human", size("used_bytes")},
        {"maxmemory", stat("capacity_bytes")},
        {"maxmemory_human", size("capacity_bytes")},
        {"maxmemory_policy", EvictionPolicyOf(service)}}},
      {"Persistence", {{"loading", "0"}, {"aof_enabled", service.engine.durable() ? "1" : "0"}}},
      {"Stats",
       {{"total_connections_received", stat("connections_made")},
        {"expired_keys", stat("expirations")},
        {"evicted_keys", service.engine.durable() ? "0" : stat("evictions")},
        {"keyspace_hits", stat("hits")},
        {"keyspace_misses", stat("misses")}}},
      {"Replication", {{"role", "master"}, {"connected_slaves", "0"}}},
      {"Cluster", {{"cluster_enabled", "0"}}},
      {"Keyspace", keyspace}};
}

void DescribeCommand(const CommandInfo* info, Writer& out) {
  if (info == nullptr) return out.Null();
  out.Array(10);
  out.Bulk(info->name);
  out.Integer(info->arity);
  const bool uses_keys = info->Is(CommandInfo::kReads) || info->Is(CommandInfo::kWrites);
  out.Set(uses_keys ? 1 : 0);
  if (uses_keys) out.Simple(info->Is(CommandInfo::kReads) ? "readonly" : "write");
  for (const int place : {info->keys.first, info->keys.last, info->keys.step}) out.Integer(place);
  for (int empty = 0; empty < 4; ++empty) out.Set(0);  // Categories, tips, key specs, subcommands.
}

Status WriteKeysOf(Arguments arguments, Writer& out) {
  const CommandInfo* info = FindCommand(arguments[0]);
  if (info == nullptr) return Refuse("Invalid command specified");
  if (info->keys.step == 0) return Refuse("The command has no key arguments");
  if (!info->Takes(arguments.size()))
    return Refuse("Invalid number of arguments specified for command");
  const auto [first, given_last, step] = info->keys;
  const size_t last = given_last < 0 ? arguments.size() + given_last : given_last;
  out.Array((last - first) / step + 1);
  for (size_t i = first; i <= last; i += step) out.Bulk(arguments[i]);
  return {};
}

}  // namespace

Status Info(Arguments arguments, Session& session, Writer& out) {
  const auto is_named = [&](std::string_view name) {
    return std::ranges::any_of(arguments.subspan(1),
                               [name](std::string_view word) { return IsWord(word, name); });
  };
  const bool wants_all =
      arguments.size() == 1 || is_named("all") || is_named("everything") || is_named("default");
  std::string text;
  for (const auto& [section, fields] : InfoSections(session.service)) {
    if (!wants_all && !is_named(Lowercase(section))) continue;
    text += StrCat(text.empty() ? "" : "\r\n", "# ", section, "\r\n");
    for (const auto& [name, value] : fields) text += StrCat(name, ":", value, "\r\n");
  }
  out.Verbatim(text);
  return {};
}

Status Time(Arguments /*arguments*/, Session& /*session*/, Writer& out) {
  const Duration now = std::chrono::system_clock::now().time_since_epoch();
  out.Array(2);
  out.Bulk(StrCat(now / 1s));
  out.Bulk(StrCat(now % 1s / 1us));
  return {};
}

Status Command(Arguments arguments, Session& /*session*/, Writer& out) {
  const std::span<const CommandInfo> all = AllCommands();
  const std::string_view action = arguments.size() > 1 ? arguments[1] : "info";
  const Arguments names = arguments.subspan(std::min<size_t>(arguments.size(), 2));
  if (IsWord(action, "info")) {
    out.Array(names.empty() ? all.size() : names.size());
    for (const std::string_view name : names) DescribeCommand(FindCommand(name), out);
    for (const CommandInfo& info : all.first(names.empty() ? all.size() : 0))
      DescribeCommand(&info, out);
  } else if (IsWord(action, "count")) {
    out.Integer(std::ssize(all));
  } else if (IsWord(action, "list") && names.empty()) {
    out.Array(all.size());
    for (const CommandInfo& info : all) out.Bulk(info.name);
  } else if (IsWord(action, "getkeys") && !names.empty()) {
    return WriteKeysOf(names, out);
  } else {
    return UnknownSubcommand(arguments);  // For DOCS, redis-cli then uses its own.
  }
  return {};
}

Status Config(Arguments arguments, Session& session, Writer& out) {
  if (!IsWord(arguments[1], "get")) return UnknownSubcommand(arguments);
  if (arguments.size() < 3) return WrongArity("config|get");
  const Engine& engine = session.service.engine;
  Fields fields = {{"save", ""},
                   {"appendonly", engine.durable() ? "yes" : "no"},
                   {"databases", StrCat(proto::kDatabases)},
                   {"maxmemory", StrCat(engine.layout().partitions * engine.layout().arena_bytes)},
                   {"maxmemory-policy", EvictionPolicyOf(session.service)},
                   {"proto-max-bulk-len", StrCat(kMaxValueBytes)},
                   {"timeout", "0"}};
  std::erase_if(fields, [&](const auto& field) {
    return std::ranges::none_of(arguments.subspan(2), [&](std::string_view pattern) {
      return pattern.size() <= proto::kMaxKeyBytes && MatchesGlob(Lowercase(pattern), field.first);
    });
  });
  out.Map(fields.size());
  for (const auto& [name, value] : fields) {
    out.Bulk(name);
    out.Bulk(value);
  }
  return {};
}

// There are no functions, so there is nothing to flush.
Status Function(Arguments arguments, Session& /*session*/, Writer& out) {
  if (!IsWord(arguments[1], "flush")) return Refuse("leasekv does not support Lua scripts");
  out.Ok();
  return {};
}

}  // namespace leasekv::server::redis
