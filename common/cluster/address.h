#pragma once

#include <string>
#include <vector>

#include "common/result.h"

namespace leasekv::cluster {

struct EtcdOptions {
  std::vector<std::string> urls;  // "http://HOST:PORT" or "https://HOST:PORT".
  std::string ca_file;            // If empty, the system's certificate authorities.
  std::string cert_file;
  std::string key_file;
  std::string user;
  std::string password_file;  // Read at each login.
};

struct ClusterAddress {
  EtcdOptions etcd;
  std::string name;

  Status Check() const;
};

// True for "etcd://..." and any other scheme, so that a mistyped scheme gets a helpful error.
inline bool HasScheme(std::string_view address) {
  return address.find("://") != std::string_view::npos;
}

// "etcd://HOST:PORT[,HOST:PORT...]/NAME[?SETTING=VALUE&...]", or "etcds://" for TLS.
Result<ClusterAddress> ParseClusterAddress(std::string_view address);

// "URL[,URL...]", where a URL with no scheme is http.
Result<std::vector<std::string>> ParseEtcdUrls(std::string_view urls,
                                               std::string_view default_scheme = "http");

// Parses "HOST[:PORT],HOST[:PORT]...", normalised and sorted so that all clients get the same list.
Result<std::vector<std::string>> ParseServerList(std::string_view list, uint16_t default_port);

}  // namespace leasekv::cluster
