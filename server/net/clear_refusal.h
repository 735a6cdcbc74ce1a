#pragma once

#include <string>
#include <string_view>

namespace leasekv::server {

inline constexpr std::string_view kNeedsTls =
    "this port takes only TLS, since the server has --tls_cert_file; turn TLS on in the client";

// Says kNeedsTls, as an error of the protocol that a client's first bytes belong to.
std::string ClearRefusalFor(std::string_view first_bytes);

}  // namespace leasekv::server
