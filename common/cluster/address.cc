#include "common/cluster/address.h"

#include <algorithm>
#include <map>

#include "common/transport/endpoint.h"

namespace leasekv::cluster {
namespace {

constexpr uint16_t kEtcdPort = 2379;
constexpr size_t kMaxNameBytes = 64;
constexpr size_t kMaxServers = 1024;

// Takes what comes before the first `separator` off `text`, and drops that separator.
std::string_view TakeUpTo(char separator, std::string_view& text) {
  const std::string_view part = text.substr(0, text.find(separator));
  text.remove_prefix(std::min(part.size() + 1, text.size()));
  return part;
}

Result<std::string> Normalised(std::string_view address, uint16_t default_port) {
  LEASEKV_ASSIGN_OR_RETURN(const HostPort parsed, ParseHostPort(Trim(address), default_port));
  const bool is_ipv6 = std::count(parsed.host.begin(), parsed.host.end(), ':') > 0;
  return is_ipv6 ? StrCat("[", parsed.host, "]:", parsed.port)
                 : StrCat(parsed.host, ":", parsed.port);
}

Status TakeSettings(std::string_view query, EtcdOptions& etcd) {
  const std::map<std::string_view, std::string*> settings = {
      {"ca_file", &etcd.ca_file},
      {"cert_file", &etcd.cert_file},
      {"key_file", &etcd.key_file},
      {"user", &etcd.user},
      {"password_file", &etcd.password_file}};
  while (!query.empty()) {
    std::string_view value = TakeUpTo('&', query);
    const std::string_view name = TakeUpTo('=', value);
    const auto known = settings.find(name);
    if (known == settings.end()) {
      return Error(Code::kInvalidArgument, Quote(name),
                   " is not a setting of an etcd address; use ca_file, cert_file, key_file, user "
                   "or password_file");
    }
    *known->second = value;
  }
  return {};
}

}  // namespace

Status ClusterAddress::Check() const {
  if (!IsPlainName(name, kMaxNameBytes, "._-")) {
    return Error(Code::kInvalidArgument, Quote(name), " is not a cluster's name; use 1 to ",
                 kMaxNameBytes, " letters, digits and ._-");
  }
  if (etcd.user.empty() != etcd.password_file.empty()) {
    return Error(Code::kInvalidArgument, "etcd's user and password_file go together; give both");
  }
  if (etcd.cert_file.empty() != etcd.key_file.empty()) {
    return Error(Code::kInvalidArgument, "etcd's cert_file and key_file go together; give both");
  }
  const bool all_tls = std::all_of(etcd.urls.begin(), etcd.urls.end(), [](const std::string& url) {
    return url.starts_with("https:");
  });
  if (!all_tls && !(etcd.ca_file.empty() && etcd.cert_file.empty())) {
    return Error(Code::kInvalidArgument,
                 "etcd's ca_file and cert_file need TLS; use https:// in --etcd, and etcds:// in "
                 "an address");
  }
  return {};
}

Result<ClusterAddress> ParseClusterAddress(std::string_view address) {
  const std::string_view scheme = address.substr(0, address.find("://"));
  std::string_view rest = address.substr(std::min(scheme.size() + 3, address.size()));
  // The address is not quoted, since it would show the password.
  if (rest.substr(0, rest.find('?')).find('@') != std::string_view::npos) {
    return Error(Code::kInvalidArgument,
                 "an address cannot hold a password; end it with ?user=NAME&password_file=FILE");
  }
  const std::string_view hosts = TakeUpTo('/', rest);
  ClusterAddress parsed{.name = std::string(TakeUpTo('?', rest))};
  if ((scheme != "etcd" && scheme != "etcds") || hosts.empty() || parsed.name.empty()) {
    return Error(Code::kInvalidArgument, Quote(address.substr(0, address.find('?'))),
                 " is not an address; write HOST:PORT, or for a cluster etcd://HOST:PORT/NAME");
  }
  LEASEKV_ASSIGN_OR_RETURN(parsed.etcd.urls,
                           ParseEtcdUrls(hosts, scheme == "etcd" ? "http" : "https"));
  LEASEKV_RETURN_IF_ERROR(TakeSettings(rest, parsed.etcd));
  LEASEKV_RETURN_IF_ERROR(parsed.Check());
  return parsed;
}

Result<std::vector<std::string>> ParseEtcdUrls(std::string_view urls,
                                               std::string_view default_scheme) {
  std::vector<std::string> parsed;
  do {
    std::string_view url = Trim(TakeUpTo(',', urls));
    const std::string_view scheme =
        HasScheme(url) ? url.substr(0, url.find("://")) : default_scheme;
    if (HasScheme(url)) url.remove_prefix(scheme.size() + 3);
    if (url.ends_with('/')) url.remove_suffix(1);
    if ((scheme != "http" && scheme != "https") ||
        url.find_first_of("/@?#") != std::string_view::npos) {
      return Error(
          Code::kInvalidArgument,
          "a URL of etcd is http://HOST:PORT or https://HOST:PORT, with no name or password in it");
    }
    LEASEKV_ASSIGN_OR_RETURN(const std::string host_port, Normalised(url, kEtcdPort));
    parsed.push_back(StrCat(scheme, "://", host_port));
  } while (!urls.empty());
  return parsed;
}

Result<std::vector<std::string>> ParseServerList(std::string_view list, uint16_t default_port) {
  std::vector<std::string> servers;
  while (!list.empty()) {
    LEASEKV_ASSIGN_OR_RETURN(std::string server, Normalised(TakeUpTo(',', list), default_port));
    if (std::find(servers.begin(), servers.end(), server) != servers.end() ||
        servers.size() == kMaxServers) {
      return Error(Code::kInvalidArgument, "a list names up to ", kMaxServers,
                   " servers, each once; drop ", Quote(server));
    }
    servers.push_back(std::move(server));
  }
  std::sort(servers.begin(), servers.end());
  return servers;
}

}  // namespace leasekv::cluster
