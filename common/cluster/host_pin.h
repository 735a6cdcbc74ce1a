#pragma once

#include <string>
#include <string_view>

#include "common/clock.h"
#include "common/result.h"

namespace leasekv::cluster {

// Looks up a URL's host in place of libcurl, which either waits for a look-up that hangs or leaves
// a thread behind for each. The addresses stand until a request fails, so that a connection that
// works does not depend on the name servers.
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
