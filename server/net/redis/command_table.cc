// Which commands the port has, and what it says of the others.

#include "server/engine/numbers.h"
#include "server/net/redis/commands.h"

namespace leasekv::server::redis {
namespace {

using enum CommandInfo::Flag;

constexpr CommandInfo::KeyPlaces kOneKey{1, 1, 1};
constexpr CommandInfo::KeyPlaces kTwoKeys{1, 2, 1};
constexpr CommandInfo::KeyPlaces kAllKeys{1, -1, 1};
constexpr CommandInfo::KeyPlaces kKeysAndValues{1, -1, 2};

// The commonest come first.
constexpr auto kCommands = std::to_array<CommandInfo>({
    {"get", 2, Get, kReads, kOneKey},
    {"set", -3, Set, kWrites, kOneKey},
    {"mget", -2, GetMany, kReads | kKeyByKey, kAllKeys},
    {"del", -2, Delete, kWrites | kKeyByKey, kAllKeys},
    {"setex", 4, SetForSeconds, kWrites, kOneKey},
    {"incr", 2, Increment, kWrites, kOneKey},
    {"incrby", 3, Increment, kWrites, kOneKey},
    {"expire", -3, Expire, kWrites, kOneKey},
    {"exists", -2, Exists, kReads | kKeyByKey, kAllKeys},
    {"ping", -1, Ping},
    {"multi", 1, Multi, kNotAfterMulti},
    {"exec", 1, Exec, kNeverQueued},
    {"append", 3, Append, kWrites, kOneKey},
    {"auth", -2, Auth, kBeforeLogin},
    {"client", -2, Client},
    {"command", -1, Command},
    {"config", -2, Config},
    {"dbsize", 1, DatabaseSize, kReads},
    {"decr", 2, Decrement, kWrites, kOneKey},
    {"decrby", 3, Decrement, kWrites, kOneKey},
    {"discard", 1, Discard, kNeverQueued},
    {"echo", 2, Echo},
    {"expireat", -3, Expire, kWrites, kOneKey},
    {"expiretime", 2, TimeToLive, kReads, kOneKey},
    {"flushall", -1, FlushAll, kWrites},
    {"flushdb", -1, FlushDatabase, kWrites},
    {"function", -2, Function},
    {"getdel", 2, GetDelete, kWrites, kOneKey},
    {"getex", -2, GetExpire, kWrites, kOneKey},
    {"getrange", 4, GetRange, kReads, kOneKey},
    {"getset", 3, GetSet, kWrites, kOneKey},
    {"hello", -1, Hello, kBeforeLogin},
    {"incrbyfloat", 3, IncrementByFloat, kWrites, kOneKey},
    {"info", -1, Info},
    {"keys", 2, Keys, kReads},
    {"mset", -3, SetMany, kWrites, kKeysAndValues},
    {"msetnx", -3, SetManyIfAbsent, kWrites, kKeysAndValues},
    {"persist", 2, Persist, kWrites, kOneKey},
    {"pexpire", -3, Expire, kWrites, kOneKey},
    {"pexpireat", -3, Expire, kWrites, kOneKey},
    {"pexpiretime", 2, TimeToLive, kReads, kOneKey},
    {"psetex", 4, SetForMilliseconds, kWrites, kOneKey},
    {"pttl", 2, TimeToLive, kReads, kOneKey},
    {"quit", -1, Quit, kBeforeLogin | kNeverQueued},
    {"randomkey", 1, RandomKey, kReads},
    {"rename", 3, Rename, kWrites, kTwoKeys},
    {"renamenx", 3, RenameIfNew, kWrites, kTwoKeys},
    {"reset", 1, Reset, kBeforeLogin | kNeverQueued},
    {"scan", -2, Scan, kReads},
    {"select", 2, Select},
    {"setnx", 3, SetIfAbsent, kWrites, kOneKey},
    {"setrange", 4, SetRange, kWrites, kOneKey},
    {"strlen", 2, Length, kReads, kOneKey},
    {"substr", 4, GetRange, kReads, kOneKey},
    {"time", 1, Time},
    {"touch", -2, Touch, kReads | kKeyByKey, kAllKeys},
    {"ttl", 2, TimeToLive, kReads, kOneKey},
    {"type", 2, Type, kReads, kOneKey},
    {"unlink", -2, Delete, kWrites | kKeyByKey, kAllKeys},
    {"unwatch", 1, Unwatch},
    {"watch", -2, Watch, kNotAfterMulti, kAllKeys},
});

struct Feature {
  std::string_view name;
  std::string_view commands;  // Each has a space on both sides.
};

constexpr auto kMissingFeatures = std::to_array<Feature>({
    {"lists",
     " blmove blmpop blpop brpop brpoplpush lindex linsert llen lmove lmpop lpop lpos lpush lpushx"
     " lrange lrem lset ltrim rpop rpoplpush rpush rpushx sort sort_ro "},
    {"hashes",
     " hdel hexists hexpire hexpireat hexpiretime hget hgetall hgetdel hgetex hincrby hincrbyfloat"
     " hkeys hlen hmget hmset hpersist hpexpire hpexpireat hpexpiretime hpttl hrandfield hscan hset"
     " hsetex hsetnx hstrlen httl hvals "},
    {"sets",
     " sadd scard sdiff sdiffstore sinter sintercard sinterstore sismember smembers smismember "
     "smove"
     " spop srandmember srem sscan sunion sunionstore "},
    {"sorted sets",
     " bzmpop bzpopmax bzpopmin zadd zcard zcount zdiff zdiffstore zincrby zinter zintercard"
     " zinterstore zlexcount zmpop zmscore zpopmax zpopmin zrandmember zrange zrangebylex"
     " zrangebyscore zrangestore zrank zrem zremrangebylex zremrangebyrank zremrangebyscore"
     " zrevrange zrevrangebylex zrevrangebyscore zrevrank zscan zscore zunion zunionstore "},
    {"streams",
     " xack xadd xautoclaim xclaim xdel xgroup xinfo xlen xpending xrange xread xreadgroup"
     " xrevrange xsetid xtrim "},
    {"geospatial indexes",
     " geoadd geodist geohash geopos georadius georadius_ro georadiusbymember georadiusbymember_ro"
     " geosearch geosearchstore "},
    {"HyperLogLogs", " pfadd pfcount pfmerge "},
    {"bit commands", " bitcount bitfield bitfield_ro bitop bitpos getbit setbit "},
    {"Lua scripts", " eval eval_ro evalsha evalsha_ro fcall fcall_ro script "},
    {"pub/sub",
     " psubscribe publish pubsub punsubscribe spublish ssubscribe subscribe sunsubscribe"
     " unsubscribe "},
    {"modules", " module "},
    {"Redis's replication",
     " failover psync replconf replicaof role sentinel slaveof sync wait waitaof "},
    {"Redis Cluster's protocol; connect as to one server, since any member answers for any key",
     " asking cluster readonly readwrite "},
    {"Redis's files; leasekv-cli has export, import and backup",
     " bgrewriteaof bgsave dump lastsave migrate restore save "},
    {"this command",
     " acl copy debug latency lcs lolwut memory monitor move object shutdown slowlog swapdb "},
});

constexpr size_t kMostEchoedBytes = 128;

// Redis prints a word as a C string.
std::string_view Echoed(std::string_view word, size_t most = kMostEchoedBytes) {
  return word.substr(0, std::min(word.find('\0'), most));
}

}  // namespace

std::span<const CommandInfo> AllCommands() { return kCommands; }

const CommandInfo* FindCommand(std::string_view name) {
  const auto found = std::ranges::find_if(
      kCommands, [name](const CommandInfo& command) { return IsWord(name, command.name); });
  return found == kCommands.end() ? nullptr : &*found;
}

Status UnknownCommand(Arguments arguments) {
  const std::string_view name = Echoed(arguments[0]);
  const std::string entry = StrCat(" ", Lowercase(name), " ");
  std::string_view missing = name.find('.') != std::string_view::npos ? "modules" : "";
  for (const Feature& feature : kMissingFeatures) {
    if (feature.commands.find(entry) != std::string_view::npos) missing = feature.name;
  }
  // Clients look for the first two words before they try another way.
  if (!missing.empty())
    return Refuse("unknown command '", name, "': leasekv does not support ", missing);
  std::string rest;
  for (const std::string_view word : arguments.subspan(1)) {
    if (rest.size() >= kMostEchoedBytes) break;
    rest += StrCat("'", Echoed(word, kMostEchoedBytes - rest.size()), "' ");
  }
  return Refuse("unknown command '", name, "', with args beginning with: ", rest);
}

Status WrongArity(std::string_view name) {
  return Refuse("wrong number of arguments for '", name, "' command");
}

Status UnknownSubcommand(Arguments arguments) {
  return Refuse("unknown subcommand '", Echoed(arguments[1]), "': leasekv does not support ",
                arguments[0], " ", Echoed(arguments[1]));
}

Result<int64_t> IntegerArgument(std::string_view word) {
  const std::optional<int64_t> number = ParseInteger(word);
  if (!number) return Refuse(kNotAnInteger);
  return *number;
}

}  // namespace leasekv::server::redis
