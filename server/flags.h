#pragma once

#include "common/program/flags.h"
#include "server/server.h"

// What leasekv-server's flags ask for.

namespace leasekv::server {

extern const Program kProgram;

Result<ServerOptions> OptionsFromFlags();

bool OnlyChecksFlags();

// These read the files each time.
Result<Tokens> TokensFromFlags();
Result<std::optional<TlsCertificate>> CertificateFromFlags();

// Call it before any thread starts or memory is touched, so that all of them follow.
Status MoveToNumaNode();

}  // namespace leasekv::server
