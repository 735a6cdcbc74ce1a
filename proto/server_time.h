#pragma once

#include <chrono>

#include "common/clock.h"

namespace leasekv::proto {

struct ServerClock;

// Time since the server started, on the server's clock. A client knows only bounds on it.
using ServerTime = std::chrono::time_point<ServerClock, Duration>;

// How long a reply allows a client to go on using the server's memory. A server that replaces
// another answers nothing about keys until this trust has run out.
inline constexpr Duration kTrustTerm = 2s;

// A time daemon may run each host's clock 10% fast or slow, so one clock can count 1.1 / 0.9 =
// 1.22 times what another does. The two functions below allow 1.25.

// The most that the server's clock can advance while ours advances by `elapsed`.
constexpr Duration AtMostOnServer(Duration elapsed) { return elapsed + elapsed / 4; }

// How long, by our clock, a term that the server counts is sure to last.
constexpr Duration SafePartOf(Duration term) { return term - term / 5; }

}  // namespace leasekv::proto
