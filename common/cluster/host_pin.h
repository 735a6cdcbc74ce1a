#pragma once

#include <string>
#include <string_view>

#include "common/clock.h"
#include "common/result.h"

namespace leasekv::cluster {

// Resolves a URL's host for libcurl, which would either wait for a hung look-up or leak a thread
// for each. The addresses are cached until a request fails, so that a working connection does not
// depend on the name servers.
class HostPin {
 public:
  // The entry for CURLOPT_RESOLVE, or none if libcurl has nothing to look up.
  // Requires "SCHEME://HOST:PORT", and perhaps a path.
  Result<std::string> EntryFor(std::string_view url, Deadline& deadline);

  void Forget() { authority_.clear(); }

 private:
  std::string authority_;
  std::string entry_;
};

}  // namespace leasekv::cluster
