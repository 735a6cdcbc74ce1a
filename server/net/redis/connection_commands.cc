// The commands about the connection itself.

#include "server/engine/numbers.h"
#include "server/net/redis/commands.h"

namespace leasekv::server::redis {
namespace {

using Tracking = Settings::Tracking;

constexpr size_t kMaxLabelBytes = 1024;
// A guess at a token takes longer than a new connection, which could make one too.
constexpr Duration kTimePerGuess = 1ms;

// Writes the error if it fails.
bool LogIn(std::string_view user, std::string_view token, Session& session, Writer& out) {
  const Access& access = session.service.access;
  const bool has_tokens = access.KeyFinder() != nullptr;
  if (has_tokens && !session.is_private) {
    out.Error(
        "NOAUTH the token has come in clear from another host, and is refused; start the server "
        "with --tls_cert_file, and connect with TLS");
    return false;
  }
  const std::optional<Role> role = has_tokens ? access.RoleOfToken(token) : Role::kAdmin;
  if (role && user == "default") {
    session.settings.role = role;
    return true;
  }
  session.next_guess_at = session.service.engine.Now() + kTimePerGuess;
  out.Error("WRONGPASS invalid username-password pair or user is disabled.");
  return false;
}

// CLIENT INFO shows it between spaces.
Status CheckLabel(std::string_view label, std::string_view what) {
  if (label.size() > kMaxLabelBytes)
    return Refuse(what, " can have up to ", kMaxLabelBytes, " bytes");
  if (std::ranges::all_of(label, [](char byte) { return byte >= '!' && byte <= '~'; })) return {};
  return Refuse(what, " cannot contain spaces, newlines or special characters.");
}

Status SetTracking(Arguments arguments, Session& session) {
  Tracking mode = Tracking::kAll;
  for (const std::string_view word : arguments.subspan(3)) {
    if (IsWord(word, "optin") || IsWord(word, "optout")) {
      const Tracking chosen = IsWord(word, "optin") ? Tracking::kOptIn : Tracking::kOptOut;
      if (mode != Tracking::kAll && mode != chosen)
        return Refuse("You can't use both OPTIN and OPTOUT");
      mode = chosen;
    } else if (IsWord(word, "bcast") || IsWord(word, "prefix") || IsWord(word, "redirect")) {
      return Refuse("leasekv does not support CLIENT TRACKING with ", word,
                    "; track the keys that are read, on their own connection");
    } else if (!IsWord(word, "noloop")) {  // One invalidation too many does no harm.
      return SyntaxError();
    }
  }
  if (IsWord(arguments[2], "off")) {
    session.settings.tracking = Tracking::kOff;
    return {};
  }
  if (!IsWord(arguments[2], "on")) return SyntaxError();
  if (session.settings.protocol == 2)
    return Refuse("CLIENT TRACKING needs RESP3, which has pushes; send HELLO 3 first");
  session.settings.tracking = mode;
  return {};
}

Status SetCaching(std::string_view answer, Session& session) {
  if (!IsWord(answer, "yes") && !IsWord(answer, "no")) return SyntaxError();
  if (session.settings.tracking != (IsWord(answer, "yes") ? Tracking::kOptIn : Tracking::kOptOut))
    return Refuse("CLIENT CACHING YES needs tracking with OPTIN, and NO needs it with OPTOUT");
  session.opts_next = true;
  return {};
}

Status SetLibrary(std::string_view attribute, std::string_view value, Settings& settings) {
  const bool is_name = IsWord(attribute, "lib-name");
  if (!is_name && !IsWord(attribute, "lib-ver"))
    return Refuse("Unrecognized option '", attribute.substr(0, kMaxLabelBytes), "'");
  LEASEKV_RETURN_IF_ERROR(CheckLabel(value, attribute));
  (is_name ? settings.library : settings.library_version) = value;
  return {};
}

Status SetName(std::string_view name, Settings& settings) {
  LEASEKV_RETURN_IF_ERROR(CheckLabel(name, "Client names"));
  settings.name = name;
  return {};
}

}  // namespace

Status Hello(Arguments arguments, Session& session, Writer& out) {
  Settings& settings = session.settings;
  const std::optional<int64_t> protocol =
      arguments.size() > 1 ? ParseInteger(arguments[1]) : settings.protocol;
  if (!protocol) return Refuse("Protocol version is not an integer or out of range");
  if (protocol != 2 && protocol != 3) {
    out.Error("NOPROTO unsupported protocol version");
    return {};
  }
  Arguments credentials;
  std::string_view name = settings.name;
  for (size_t i = 2; i < arguments.size(); i += 2) {
    if (IsWord(arguments[i], "auth") && i + 2 < arguments.size()) {
      credentials = arguments.subspan(++i, 2);
    } else if (IsWord(arguments[i], "setname") && i + 1 < arguments.size()) {
      LEASEKV_RETURN_IF_ERROR(CheckLabel(name = arguments[i + 1], "Client names"));
    } else {
      return Refuse("Syntax error in HELLO option '", arguments[i].substr(0, kMaxLabelBytes), "'");
    }
  }
  if (!credentials.empty() && !LogIn(credentials[0], credentials[1], session, out)) return {};
  if (!settings.role) {
    out.Error(
        "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO "
        "<proto> AUTH <user> <pass> option can be used to authenticate the client and select the "
        "RESP protocol version at the same time");
    return {};
  }
  settings.name = std::string(name);
  settings.protocol = static_cast<int>(*protocol);
  if (protocol == 2) settings.tracking = Tracking::kOff;

  const auto add = [&out](std::string_view field, auto value) {
    out.Bulk(field);
    if constexpr (std::is_integral_v<decltype(value)>) {
      out.Integer(value);
    } else {
      out.Bulk(value);
    }
  };
  out.Map(8);
  add("server", "redis");
  add("version", kRedisVersion);
  add("proto", settings.protocol);
  add("id", session.id);
  add("mode", "standalone");
  add("role", "master");
  out.Bulk("modules");
  out.Array(0);
  add("leasekv_version", LEASEKV_VERSION);
  return {};
}

Status Auth(Arguments arguments, Session& session, Writer& out) {
  if (arguments.size() > 3) return SyntaxError();
  if (arguments.size() == 2 && session.service.access.KeyFinder() == nullptr) {
    return Refuse(
        "AUTH <password> called without any password configured for the default user. Are you sure "
        "your configuration is correct?");
  }
  if (LogIn(arguments.size() == 3 ? arguments[1] : "default", arguments.back(), session, out))
    out.Ok();
  return {};
}

Status Select(Arguments arguments, Session& session, Writer& out) {
  LEASEKV_ASSIGN_OR_RETURN(const int64_t database, IntegerArgument(arguments[1]));
  if (!std::in_range<int32_t>(database))
    return Refuse("value is out of range, value must between ", INT32_MIN, " and ", INT32_MAX);
  if (database < 0 || std::cmp_greater_equal(database, proto::kDatabases))
    return Refuse("DB index is out of range");
  session.settings.database = database;
  out.Ok();
  return {};
}

Status Ping(Arguments arguments, Session& /*session*/, Writer& out) {
  if (arguments.size() > 2) return WrongArity("ping");
  arguments.size() == 2 ? out.Bulk(arguments[1]) : out.Raw("+PONG\r\n");
  return {};
}

Status Echo(Arguments arguments, Session& /*session*/, Writer& out) {
  out.Bulk(arguments[1]);
  return {};
}

Status Quit(Arguments /*arguments*/, Session& session, Writer& out) {
  session.has_quit = true;
  out.Ok();
  return {};
}

Status Reset(Arguments /*arguments*/, Session& session, Writer& out) {
  session.EndTransaction();
  session.settings = {.library = session.settings.library,
                      .library_version = session.settings.library_version};
  out.Simple("RESET");
  return {};
}

Status Client(Arguments arguments, Session& session, Writer& out) {
  constexpr auto kArities = std::to_array<std::pair<std::string_view, size_t>>({{"id", 2},
                                                                                {"getname", 2},
                                                                                {"info", 2},
                                                                                {"setname", 3},
                                                                                {"setinfo", 4},
                                                                                {"caching", 3},
                                                                                {"tracking", 3}});
  const auto known = std::ranges::find_if(
      kArities, [&](const auto& entry) { return IsWord(arguments[1], entry.first); });
  if (known == kArities.end()) return UnknownSubcommand(arguments);
  const auto [action, arity] = *known;
  if (action == "tracking" ? arguments.size() < arity : arguments.size() != arity)
    return WrongArity(StrCat("client|", action));
  Settings& settings = session.settings;
  if (action == "id") {
    out.Integer(static_cast<int64_t>(session.id));
  } else if (action == "getname") {
    settings.name.empty() ? out.Null() : out.Bulk(settings.name);
  } else if (action == "info") {
    out.Verbatim(StrCat("id=", session.id, " addr=", session.address, " name=", settings.name,
                        " db=", settings.database, " user=default resp=", settings.protocol,
                        " lib-name=", settings.library, " lib-ver=", settings.library_version,
                        "\n"));
  } else {
    LEASEKV_RETURN_IF_ERROR(action == "setname"   ? SetName(arguments[2], settings)
                            : action == "setinfo" ? SetLibrary(arguments[2], arguments[3], settings)
                            : action == "caching" ? SetCaching(arguments[2], session)
                                                  : SetTracking(arguments, session));
    out.Ok();
  }
  return {};
}

}  // namespace leasekv::server::redis
