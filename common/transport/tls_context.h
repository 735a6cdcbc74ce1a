#pragma once

#include <memory>

struct ssl_ctx_st;

namespace leasekv {

using TlsContext = std::unique_ptr<ssl_ctx_st, void (*)(ssl_ctx_st*)>;

// A context with the settings that TlsSession relies on, or null. `suites` are those of TLS 1.3.
// The caller holds an OpenSslCall.
TlsContext NewTlsContext(int oldest_version, const char* suites);

}  // namespace leasekv
