#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "common/result.h"

namespace leasekv {

struct Program {
  std::string_view name;
  std::string_view usage;       // What it does, and an example. Printed above the flags.
  std::string_view flags_file;  // __FILE__ where its flags are defined; no others are accepted.
  std::string_view to_save_memory = "raise its limit";
};

inline constexpr int kErrorExit = 2;

// Sets the program's gflags from the command line and from --flagfile, and returns the other
// arguments. Ends the process after --help or --version, and with kErrorExit on a bad flag.
// From then on a lack of memory calls ExitOutOfMemory.
std::vector<std::string> ParseCommandLine(const Program& program, int argc, char** argv);

// Says so, with the program's advice. It does not unwind, since that may need memory too.
[[noreturn]] void ExitOutOfMemory();

// Whether the user gave the flag, even with its default value.
bool FlagIsSet(const char* name);

// A flag that would have no effect is more likely a mistake than a wish.
Status RefuseFlags(const std::vector<const char*>& names, std::string_view why);

// Prints "<program>: <message>" on stderr and returns kErrorExit.
int ReportError(const Program& program, const Status& status);

// Names the flag in a parser's complaint: ForFlag("memory", ParseSize(FLAGS_memory)).
template <typename T>
Result<T> ForFlag(std::string_view flag, Result<T> parsed) {
  if (parsed.ok()) return parsed;
  return Error(parsed.status().code(), "--", flag, ": ", parsed.status().message());
}

}  // namespace leasekv
