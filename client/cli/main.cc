#include <gflags/gflags.h>
#include <unistd.h>

#include <cmath>
#include <ctime>
#include <iomanip>
#include <iostream>
#include <nlohmann/json.hpp>

#include "client/cli/cluster.h"
#include "client/cli/doctor.h"
#include "client/cli/restart.h"
#include "client/cli/top.h"
#include "client/cli/transfer.h"
#include "client/cluster/fixed_list.h"
#include "client/core/dialer.h"
#include "common/cluster/address.h"
#include "common/files.h"
#include "common/number_text.h"
#include "common/program/await_server.h"
#include "common/program/flags.h"
#include "leasekv/client.h"
#include "proto/limits.h"

DEFINE_string(server, "127.0.0.1:7411",
              "HOST:PORT, several with commas between, or etcd://HOST:PORT/NAME.");
DEFINE_string(transport, "auto", "auto, shm, rdma or tcp.");
DEFINE_string(auth_token_file, "", "A file with the server's token, or its admin token.");
DEFINE_string(timeout, "5s", "How long to wait for the server.");
DEFINE_string(ttl, "0", "For set, add and cas: the key is gone after this long. 0 means never.");
DEFINE_bool(json, false, "For stats, info, leases and cluster status: print JSON.");
DEFINE_bool(abandon_unreachable, false,
            "For set-list: go on without a server that leaves the list and cannot be reached.");
DEFINE_bool(keep_records, false,
            "For set-list: the records in data directories were written under the new list.");
DEFINE_string(interval, "1s", "For top: the time between rows.");
DEFINE_uint64(count, 0, "For top and keys: stop after this many rows. 0 means no limit.");

namespace leasekv {
namespace {

constexpr Program kProgram{"leasekv-cli", R"(
leasekv-cli: reads and writes keys on a leasekv server.

Commands:
  get KEY                  Write the value to stdout, exactly as stored.
  set KEY VALUE            Store a value. A VALUE of - is read from stdin.
  add KEY VALUE            Store it only if the key is absent.
  cas KEY VALUE VERSION    Store it only if the key still has the version that info gave.
  append KEY VALUE         Add to the end of the value.
  incr KEY AMOUNT          Add to a decimal value, and print the result.
  decr KEY AMOUNT          Take from it, down to 0.
  del KEY                  Delete the key.
  touch KEY TTL            Give the key a new TTL.
  exists KEY               Say by the exit status whether the key is present.
  info KEY                 Print the key's version, flags and size.
  flush                    Delete every key.
  stats                    Print the server's statistics, and the transport taken and why.
  top                      Show the rate, hit ratio, lease term and occupancy, live.
  keys [PREFIX]            List keys, in no order. Bytes that are not printable show as \xNN.
  leases KEY               Show the key's residency lease and read leases.
  backup [NAME]            Copy the store to NAME in the server's --backup_dir, and print NAME.
                           By default it is the time, in UTC.
  export                   Write every record to stdout, with its TTL and flags.
  import                   Store the records of an export, from stdin.
  restart                  Restart each server in turn, in place, and wait until it is back.
  cluster status           Show a cluster's members, their shares, and the moves under way.
  cluster drain SERVER     Have that member hand over its shards, and wait until it can be stopped.
  set-list [FORMER...]     Make --server the list that its servers belong to, in place of the
                           former lists. This empties a cache.
  doctor                   Check this host and the way to the server, and say how to fix them.

The exit status is 0 on success, 1 on a miss, a failed condition or a fault that doctor found, and
2 on an error.
Put -- before a key or value that starts with a dash.

Example:
  leasekv-cli --server=127.0.0.1:7411 set greeting hello --ttl=10m
)",
                           __FILE__};

constexpr int kMissExit = 1;

using Arguments = std::span<const std::string>;
using Json = nlohmann::ordered_json;

void Print(const Json& fields) {
  if (FLAGS_json) {
    std::cout << fields.dump(2, ' ', false, Json::error_handler_t::replace) << "\n";
    return;
  }
  for (const auto& [name, value] : fields.items()) {
    std::cout << std::left << std::setw(22) << name + " "
              << (value.is_string() ? value.get<std::string>() : value.dump()) << "\n";
  }
}

Json ToJson(const std::map<std::string, double>& numbers) {
  Json fields;
  for (const auto& [name, value] : numbers) {
    fields[name] = value == std::floor(value) ? Json(std::llround(value)) : Json(value);
  }
  return fields;
}

Result<uint64_t> ParseArgument(std::string_view text, std::string_view what) {
  if (const std::optional<uint64_t> number = ParseNumber<uint64_t>(text)) return *number;
  return Error(Code::kInvalidArgument, Quote(text), " is not ", what);
}

template <typename Store>
Status Write(const std::string& argument, Store store) {
  LEASEKV_ASSIGN_OR_RETURN(const Duration ttl, ForFlag("ttl", ParseDuration(FLAGS_ttl)));
  if (argument != "-") return store(argument, WriteOptions{.ttl = ttl});
  LEASEKV_ASSIGN_OR_RETURN(const std::string value, ReadUpTo(STDIN_FILENO, proto::kMaxValueBytes));
  return store(value, WriteOptions{.ttl = ttl});
}

Status Get(Client& client, Arguments arguments) {
  std::string value;
  LEASEKV_RETURN_IF_ERROR(client.Get(arguments[0], &value));
  std::cout << value;
  return {};
}

Status Set(Client& client, Arguments arguments) {
  return Write(arguments[1], [&](std::string_view value, const WriteOptions& options) {
    return client.Set(arguments[0], value, options);
  });
}

Status Add(Client& client, Arguments arguments) {
  return Write(arguments[1], [&](std::string_view value, const WriteOptions& options) {
    return client.Add(arguments[0], value, options);
  });
}

Status CompareAndSet(Client& client, Arguments arguments) {
  LEASEKV_ASSIGN_OR_RETURN(const uint64_t version,
                           ParseArgument(arguments[2], "a version; 'info KEY' prints it"));
  return Write(arguments[1], [&](std::string_view value, const WriteOptions& options) {
    return client.CompareAndSet(arguments[0], value, version, options);
  });
}

Status Append(Client& client, Arguments arguments) {
  return Write(arguments[1], [&](std::string_view value, const WriteOptions&) {
    return client.Append(arguments[0], value);
  });
}

template <auto kChange>
Status Count(Client& client, Arguments arguments) {
  LEASEKV_ASSIGN_OR_RETURN(const uint64_t amount,
                           ParseArgument(arguments[1], "an amount; give a whole number from 0"));
  uint64_t count = 0;
  LEASEKV_RETURN_IF_ERROR((client.*kChange)(arguments[0], amount, &count, {}));
  std::cout << count << "\n";
  return {};
}

Status Touch(Client& client, Arguments arguments) {
  LEASEKV_ASSIGN_OR_RETURN(const Duration ttl, ParseDuration(arguments[1]));
  return client.Touch(arguments[0], ttl);
}

Status Info(Client& client, Arguments arguments) {
  std::string value;
  RecordInfo info;
  LEASEKV_RETURN_IF_ERROR(client.Get(arguments[0], &value, &info));
  // As text, since many JSON readers would round a 64-bit number.
  Print({{"version", StrCat(info.version)}, {"flags", info.flags}, {"value_bytes", value.size()}});
  return {};
}

Status Stats(Client& client, Arguments /*arguments*/) {
  std::map<std::string, double> stats;
  LEASEKV_RETURN_IF_ERROR(client.Stats(&stats));
  Json fields = ToJson(stats);
  fields["transport"] = TransportName(client.transport());
  fields["transport_reason"] = client.transport_reason();
  Print(fields);
  return {};
}

Status Top(Client& client, Arguments /*arguments*/) {
  LEASEKV_ASSIGN_OR_RETURN(const Duration interval,
                           ForFlag("interval", ParseDuration(FLAGS_interval)));
  if (interval < 10ms) return Error(Code::kInvalidArgument, "--interval must be at least 10ms");
  return cli::Top(client, interval, FLAGS_count, std::cout);
}

Status Keys(Client& client, Arguments prefix) {
  uint64_t rows = 0;
  return client.ListKeys(prefix.empty() ? "" : prefix[0], [&](std::string_view key) {
    // A backslash is escaped too, so that no two keys look alike.
    for (const char& byte : key) std::cout << (byte == '\\' ? "\\x5c" : Escape({&byte, 1}));
    return std::cout << "\n" && ++rows != FLAGS_count;
  });
}

Status Leases(Client& client, Arguments arguments) {
  std::map<std::string, double> leases;
  LEASEKV_RETURN_IF_ERROR(client.Leases(arguments[0], &leases));
  Print(ToJson(leases));
  return {};
}

Status Backup(Client& client, Arguments given) {
  std::array<char, 32> time{};
  const std::time_t now = std::time(nullptr);
  std::strftime(time.data(), time.size(), "%Y%m%dT%H%M%SZ", std::gmtime(&now));
  const std::string name = given.empty() ? time.data() : given[0];
  // A backup to another disk copies every byte, so the default timeout is long.
  Status made = client.Backup(name, FlagIsSet("timeout") ? CallOptions() : CallOptions{24h});
  if (made.ok()) std::cout << name << "\n";
  return made;
}

Status Export(Client& client, Arguments /*arguments*/) {
  if (isatty(STDOUT_FILENO) != 0)
    return Error(Code::kInvalidArgument, "an export is binary; send it to a file or a pipe");
  return cli::Export(client, std::cout, std::cerr);
}

Status Import(Client& client, Arguments /*arguments*/) {
  if (isatty(STDIN_FILENO) != 0)
    return Error(Code::kInvalidArgument, "give the export on stdin, from a file or a pipe");
  return cli::Import(client, std::cin, std::cerr);
}

// A large server that has to move its records takes long, so the default timeout is long.
Status Restart(Client& client, Arguments /*arguments*/) {
  LEASEKV_ASSIGN_OR_RETURN(const Duration timeout, ParseDuration(FLAGS_timeout));
  return cli::Restart(client, FlagIsSet("timeout") ? timeout : 2min, std::cout);
}

Status Cluster(Arguments words, Duration timeout) {
  LEASEKV_RETURN_IF_ERROR(client::CheckTimeout(timeout));
  if (words[0] == "status" && words.size() == 1)
    return cli::ShowCluster(FLAGS_server, timeout, FLAGS_json, std::cout);
  if (words[0] == "drain" && words.size() == 2)
    return cli::Drain(FLAGS_server, words[1], timeout, FlagIsSet("timeout") ? timeout : 5min);
  return Error(Code::kInvalidArgument, "usage: ", kProgram.name,
               " cluster status, or cluster drain SERVER");
}

Result<std::vector<std::string>> ParseList(const std::string& text) {
  if (text.empty() || cluster::HasScheme(text)) {
    return Error(Code::kInvalidArgument, Quote(text),
                 " is no list of servers; write HOST:PORT, or several with commas between");
  }
  return cluster::ParseServerList(text, proto::kDefaultPort);
}

Status SetList(Arguments former_lists, Options options) {
  LEASEKV_RETURN_IF_ERROR(client::CheckTimeout(options.timeout));
  client::ListChange change{.abandon_unreachable = FLAGS_abandon_unreachable,
                            .keep_records = FLAGS_keep_records};
  LEASEKV_ASSIGN_OR_RETURN(change.list, ParseList(FLAGS_server));
  for (const std::string& former : former_lists) {
    LEASEKV_ASSIGN_OR_RETURN(change.former_lists.emplace_back(), ParseList(former));
  }
  options.transport = Transport::kTcp;  // This command needs no one-sided reads.
  const auto dialer_for = [&options](const std::string& address) {
    return client::NewNetworkDialer(*ParseHostPort(address, proto::kDefaultPort), options);
  };
  LEASEKV_ASSIGN_OR_RETURN(const bool changed,
                           client::ChangeList(change, options, SystemClock(), dialer_for));
  std::cout << (changed ? "the list is now " : "the list is already ")
            << proto::ListText(change.list) << "\n";
  return {};
}

// Returns whether there is no fault.
bool Doctor(const Options& options) {
  constexpr std::array kLevels = {"ok", "note", "FAULT"};
  bool healthy = true;
  for (const auto& [level, subject, text, fix] : cli::Diagnose(FLAGS_server, options)) {
    std::cout << std::left << std::setw(6) << kLevels.at(static_cast<size_t>(level)) << std::setw(9)
              << subject << text << "\n";
    if (!fix.empty()) std::cout << "      fix:     " << fix << "\n";
    healthy &= level != cli::Finding::Level::kFault;
  }
  return healthy;
}

struct Command {
  std::string_view name;
  std::vector<std::string_view> parameters;  // The last may be optional, in brackets.
  Status (*run)(Client&, Arguments);         // Null for commands that connect in their own way.
};

Result<Command> FindCommand(Arguments words) {
  const std::vector<Command> commands = {
      {"get", {"KEY"}, Get},
      {"set", {"KEY", "VALUE"}, Set},
      {"add", {"KEY", "VALUE"}, Add},
      {"cas", {"KEY", "VALUE", "VERSION"}, CompareAndSet},
      {"append", {"KEY", "VALUE"}, Append},
      {"incr", {"KEY", "AMOUNT"}, Count<&Client::Increment>},
      {"decr", {"KEY", "AMOUNT"}, Count<&Client::Decrement>},
      {"del", {"KEY"}, [](Client& client, Arguments key) { return client.Delete(key[0]); }},
      {"touch", {"KEY", "TTL"}, Touch},
      {"exists", {"KEY"}, [](Client& client, Arguments key) { return client.Exists(key[0]); }},
      {"info", {"KEY"}, Info},
      {"flush", {}, [](Client& client, Arguments) { return client.Flush(); }},
      {"stats", {}, Stats},
      {"top", {}, Top},
      {"keys", {"[PREFIX]"}, Keys},
      {"leases", {"KEY"}, Leases},
      {"backup", {"[NAME]"}, Backup},
      {"export", {}, Export},
      {"import", {}, Import},
      {"restart", {}, Restart},
      {"cluster", {"status|drain", "[SERVER]"}, nullptr},
      {"set-list", {"[FORMER...]"}, nullptr},
      {"doctor", {}, nullptr},
  };
  if (words.empty()) return Error(Code::kInvalidArgument, "give a command; --help lists them");
  std::vector<std::string> names;
  for (const Command& command : commands) {
    names.emplace_back(command.name);
    if (command.name != words[0]) continue;
    const size_t most = command.parameters.size();
    const size_t least = most - (most > 0 && command.parameters.back().starts_with('[') ? 1 : 0);
    const bool repeats = most > 0 && command.parameters.back().ends_with("...]");
    if (words.size() > least && (words.size() <= most + 1 || repeats)) return command;
    std::string usage = StrCat("usage: ", kProgram.name, " ", command.name);
    for (const std::string_view parameter : command.parameters) usage += StrCat(" ", parameter);
    return Status(Code::kInvalidArgument, usage);
  }
  return Error(Code::kInvalidArgument, "unknown command ", Quote(words[0]),
               SuggestName(words[0], names));
}

// Some flags apply only to certain commands. Giving one to another command is an error.
Status RefuseInapplicableFlags(std::string_view command) {
  const std::map<std::string, std::vector<std::string_view>> commands_by_flag = {
      {"ttl", {"set", "add", "cas"}}, {"json", {"stats", "info", "leases", "cluster"}},
      {"count", {"top", "keys"}},     {"abandon_unreachable", {"set-list"}},
      {"keep_records", {"set-list"}}, {"interval", {"top"}}};
  for (const auto& [flag, commands] : commands_by_flag) {
    if (std::find(commands.begin(), commands.end(), command) != commands.end()) continue;
    LEASEKV_RETURN_IF_ERROR(RefuseFlags({flag.c_str()}, StrCat("does not apply to ", command)));
  }
  return {};
}

// Returns the exit status.
Result<int> Run(Arguments words) {
  LEASEKV_ASSIGN_OR_RETURN(const Command command, FindCommand(words));
  LEASEKV_RETURN_IF_ERROR(RefuseInapplicableFlags(command.name));
  Options options;
  LEASEKV_RETURN_IF_ERROR(ParseTransport(FLAGS_transport, &options.transport));
  LEASEKV_ASSIGN_OR_RETURN(options.timeout, ForFlag("timeout", ParseDuration(FLAGS_timeout)));
  LEASEKV_ASSIGN_OR_RETURN(options.auth_token,
                           ForFlag("auth_token_file", ReadTokenFile(FLAGS_auth_token_file)));
  LEASEKV_RETURN_IF_ERROR(proto::CheckToken(options.auth_token));
  if (command.name == "doctor") return Doctor(options) ? 0 : kMissExit;
  std::unique_ptr<Client> client;
  const auto open = [&] { return Client::Open(options, FLAGS_server, &client); };
  if (command.run != nullptr) LEASEKV_RETURN_IF_ERROR(AwaitServer(options.timeout, open));
  if (client) {
    LEASEKV_RETURN_IF_ERROR(command.run(*client, words.subspan(1)));
  } else if (command.name == "set-list") {
    LEASEKV_RETURN_IF_ERROR(SetList(words.subspan(1), options));
  } else {
    LEASEKV_RETURN_IF_ERROR(Cluster(words.subspan(1), options.timeout));
  }
  if (!std::cout.flush()) return SystemError("write to stdout");
  return 0;
}

}  // namespace
}  // namespace leasekv

int main(int argc, char** argv) {
  using leasekv::Code;
  const leasekv::Result<int> outcome =
      leasekv::Run(leasekv::ParseCommandLine(leasekv::kProgram, argc, argv));
  if (outcome.ok()) return *outcome;
  const leasekv::Status& status = outcome.status();
  const int error_exit = leasekv::ReportError(leasekv::kProgram, status);
  const bool miss = status.IsNotFound() || status.code() == Code::kAlreadyExists ||
                    status.code() == Code::kVersionMismatch;
  return miss ? leasekv::kMissExit : error_exit;
}
