#include <gflags/gflags.h>
#include <sanitizer/common_interface_defs.h>
#include <unistd.h>

#include <chrono>
#include <csignal>
#include <iomanip>
#include <iostream>

#include "common/clock.h"
#include "common/program/flags.h"
#include "tests/sim/simulation.h"

#pragma weak __sanitizer_set_death_callback

DEFINE_uint64(seeds, 1000, "How many seeds to run");
DEFINE_uint64(first_seed, 1, "The first of them");
DEFINE_uint64(seed, 0, "Run only this seed");
DEFINE_bool(trace, false, "Print every call and fault, with times in nanoseconds");

namespace leasekv::sim {
namespace {

constexpr Program kProgram{
    "leasekv-sim",
    "Runs the real server and client code on a simulated network with simulated clocks, under\n"
    "faults that a seed picks, and checks every result. Exits with 1 at the first failure.\n\n"
    "  leasekv-sim --seeds=100000\n"
    "  leasekv-sim --seed=42 --trace",
    __FILE__};

// Fewer seeds may miss a rare kind of event by chance.
constexpr uint64_t kSeedsThatSeeEverything = 200;

std::string how_to_replay;  // Made ahead, since a signal handler must not allocate.

void PrintHowToReplay() {
  [[maybe_unused]] const ssize_t ignored =
      write(STDERR_FILENO, how_to_replay.data(), how_to_replay.size());
}

void NameTheSeedOnDeath() {
  if (__sanitizer_set_death_callback != nullptr) {
    __sanitizer_set_death_callback(PrintHowToReplay);
  }
  for (const int number : {SIGABRT, SIGSEGV, SIGBUS, SIGFPE, SIGTERM}) {
    struct sigaction action {};
    sigaction(number, nullptr, &action);
    if (action.sa_handler != SIG_DFL) continue;  // A sanitizer's report says more.
    action.sa_flags = SA_RESETHAND;
    action.sa_handler = [](int caught) {
      PrintHowToReplay();
      raise(caught);
    };
    sigaction(number, &action, nullptr);
  }
}

// Returns whether every kind of event happened.
bool PrintTally(const Tally& tally) {
  bool complete = true;
  for (size_t i = 0; i < kSeenNames.size(); ++i) {
    std::cout << std::setw(12) << tally.counts[i] << ' ' << kSeenNames[i] << '\n';
    complete &= tally.counts[i] > 0;
  }
  return complete;
}

int Main(int argc, char** argv) {
  if (!ParseCommandLine(kProgram, argc, argv).empty() || FLAGS_seeds == 0) {
    return ReportError(
        kProgram, Error(Code::kInvalidArgument, "give --seeds=N, with N at least 1, or --seed=S"));
  }
  const uint64_t first = FlagIsSet("seed") ? FLAGS_seed : FLAGS_first_seed;
  const uint64_t count = FlagIsSet("seed") ? 1 : FLAGS_seeds;
  NameTheSeedOnDeath();

  const Instant start = SystemClock().Now();
  Tally tally;
  uint64_t digest = 0;
  for (uint64_t seed = first; seed - first < count; ++seed) {
    how_to_replay =
        StrCat("Seed ", seed, " failed. Replay it with: ", argv[0], " --seed=", seed, " --trace\n");
    const Outcome outcome = Simulate(seed, FLAGS_trace);
    if (!outcome.failure.empty()) {
      std::cout << outcome.failure << '\n' << std::flush;
      PrintHowToReplay();
      return 1;
    }
    tally.Add(outcome.tally);
    digest += outcome.digest;
  }
  how_to_replay.clear();
  if (!PrintTally(tally) && count >= kSeedsThatSeeEverything) {
    std::cout << "Some kind of event never happened, so these seeds prove too little.\n";
    return 1;
  }
  const double ms_each = 1e3 * Seconds(SystemClock().Now() - start) / static_cast<double>(count);
  std::cout << "Seeds " << first << " to " << first + count - 1 << " passed, at "
            << std::setprecision(3) << ms_each << " ms each. Digest: " << std::hex << digest
            << '\n';
  return 0;
}

}  // namespace
}  // namespace leasekv::sim

int main(int argc, char** argv) { return leasekv::sim::Main(argc, argv); }
