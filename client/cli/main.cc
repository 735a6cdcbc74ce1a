#include <gflags/gflags.h>
#include <unistd.h>

#include <charconv>
#include <cmath>
#include <iomanip>
#include <iostream>
#include <nlohmann/json.hpp>

#include "common/program/files.h"
#include "common/program/flags.h"
#include "leasekv/client.h"
#include "proto/limits.h"

DEFINE_string(server, "127.0.0.1:7411", "The server, as HOST:PORT.");
DEFINE_string(transport, "auto", "auto, shm, rdma or tcp.");
DEFINE_string(auth_token_file, "", "A file with the server's token.");
DEFINE_string(timeout, "5s", "How long to wait for the server.");
DEFINE_string(ttl, "0", "For set, add and cas: the key is gone after this long. 0 means never.");
DEFINE_bool(json, false, "For stats and info: print JSON.");

namespace leasekv {
namespace {

constexpr Program kProgram{"leasekv-cli", R"(
leasekv-cli: reads and writes keys on a leasekv server.

Commands:
  get KEY                  Write the value to stdout, exactly as stored.
  set KEY VALUE            Store a value. A VALUE of - is read from stdin.
  add KEY VALUE            Store it only if the key is absent.
  cas KEY VALUE VERSION    Store it only if the key still has the version that info gave.
  del KEY                  Delete the key.
  touch KEY TTL            Give the key a new TTL.
  exists KEY               Say by the exit status whether the key is present.
  info KEY                 Print the key's version, flags and size.
  flush                    Delete every key.
  stats                    Print the server's statistics, and the transport taken and why.

The exit status is 0 on success, 1 on a miss or a failed condition, and 2 on an error.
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
  const std::string_view text = arguments[2];
  uint64_t version = 0;
  const auto [end, error] = std::from_chars(text.begin(), text.end(), version);
  if (error != std::errc() || end != text.end()) {
    return Error(Code::kInvalidArgument, Quote(text), " is not a version; 'info KEY' prints it");
  }
  return Write(arguments[1], [&](std::string_view value, const WriteOptions& options) {
    return client.CompareAndSet(arguments[0], value, version, options);
  });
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
  Json fields;
  for (const auto& [name, value] : stats) {
    fields[name] = value == std::floor(value) ? Json(std::llround(value)) : Json(value);
  }
  fields["transport"] = TransportName(client.transport());
  fields["transport_reason"] = client.transport_reason();
  Print(fields);
  return {};
}

struct Command {
  std::string_view name;
  std::vector<std::string_view> parameters;
  Status (*run)(Client&, Arguments);
};

Result<Command> FindCommand(Arguments words) {
  const std::vector<Command> commands = {
      {"get", {"KEY"}, Get},
      {"set", {"KEY", "VALUE"}, Set},
      {"add", {"KEY", "VALUE"}, Add},
      {"cas", {"KEY", "VALUE", "VERSION"}, CompareAndSet},
      {"del", {"KEY"}, [](Client& client, Arguments key) { return client.Delete(key[0]); }},
      {"touch", {"KEY", "TTL"}, Touch},
      {"exists", {"KEY"}, [](Client& client, Arguments key) { return client.Exists(key[0]); }},
      {"info", {"KEY"}, Info},
      {"flush", {}, [](Client& client, Arguments) { return client.Flush(); }},
      {"stats", {}, Stats},
  };
  if (words.empty()) return Error(Code::kInvalidArgument, "give a command; --help lists them");
  std::vector<std::string> names;
  for (const Command& command : commands) {
    names.emplace_back(command.name);
    if (command.name != words[0]) continue;
    if (command.parameters.size() + 1 == words.size()) return command;
    std::string usage = StrCat("usage: ", kProgram.name, " ", command.name);
    for (const std::string_view parameter : command.parameters) usage += StrCat(" ", parameter);
    return Status(Code::kInvalidArgument, usage);
  }
  const std::string nearest = Nearest(words[0], names);
  return Error(Code::kInvalidArgument, "unknown command ", Quote(words[0]),
               nearest.empty() ? "; --help lists them" : "; did you mean " + nearest + "?");
}

Status Run(Arguments words) {
  LEASEKV_ASSIGN_OR_RETURN(const Command command, FindCommand(words));
  Options options;
  LEASEKV_RETURN_IF_ERROR(ParseTransport(FLAGS_transport, &options.transport));
  LEASEKV_ASSIGN_OR_RETURN(options.timeout, ForFlag("timeout", ParseDuration(FLAGS_timeout)));
  LEASEKV_ASSIGN_OR_RETURN(options.auth_token,
                           ForFlag("auth_token_file", ReadTokenFile(FLAGS_auth_token_file)));
  std::unique_ptr<Client> client;
  LEASEKV_RETURN_IF_ERROR(Client::Open(options, FLAGS_server, &client));
  LEASEKV_RETURN_IF_ERROR(command.run(*client, words.subspan(1)));
  return std::cout.flush() ? Status() : SystemError("write to stdout");
}

}  // namespace
}  // namespace leasekv

int main(int argc, char** argv) {
  using leasekv::Code;
  const leasekv::Status status =
      leasekv::Run(leasekv::ParseCommandLine(leasekv::kProgram, argc, argv));
  if (status.ok()) return 0;
  const int error_exit = leasekv::ReportError(leasekv::kProgram, status);
  const bool miss = status.IsNotFound() || status.code() == Code::kAlreadyExists ||
                    status.code() == Code::kVersionMismatch;
  return miss ? leasekv::kMissExit : error_exit;
}
