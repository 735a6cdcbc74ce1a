#pragma once

#include <chrono>

#include "common/clock.h"

namespace leasekv::proto {

struct ServerClock;

// Time since the server started, by its own clock. A client can only bound it.
using ServerTime = std::chrono::time_point<ServerClock, Duration>;

// How long after a reply a server's memory may be believed. A successor stays silent this long.
inline constexpr Duration kTrustTerm = 2s;

// A time daemon may run each host's clock 10% fast or slow, so one clock can count 1.1 / 0.9 =
// 1.22 times what another does. The two functions below allow 1.25.

// The most that the server's clock can advance while ours advances by `elapsed`.
constexpr Duration AtMostOnServer(Duration elapsed) { return elapsed + elapsed / 4; }

// How long, by our clock, a term that the server counts is sure to last.
constexpr Duration SafePartOf(Duration term) { return term - term / 5; }

}  // namespace leasekv::proto
