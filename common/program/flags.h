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
  std::string_view to_save_memory = "raise its limit";  // The advice when memory runs out.
  std::string_view shared_flags_file;  // A second file of flags, which other programs use too.
};

inline constexpr int kErrorExit = 2;

// Sets the program's gflags from the command line and from --flagfile, and returns the other
// arguments. Ends the process after --help or --version, and with kErrorExit on a bad flag.
// From then on a lack of memory calls ExitOutOfMemory.
std::vector<std::string> ParseCommandLine(const Program& program, int argc, char** argv);

// Reports the lack of memory and exits. It does not unwind the stack, which may need memory too.
[[noreturn]] void ExitOutOfMemory();

// Whether the user gave the flag, even with its default value.
bool FlagIsSet(const char* name);

// Fails if the user gave any of these flags. Use it for flags that would have no effect, since
// giving one is probably a mistake. `why` follows the flag's name in the message.
Status RefuseFlags(const std::vector<const char*>& names, std::string_view why);

// Prints "<program>: <message>" on stderr and returns kErrorExit.
int ReportError(const Program& program, const Status& status);

// Adds the flag's name to a parse error: ForFlag("memory", ParseSize(FLAGS_memory)).
template <typename T>
Result<T> ForFlag(std::string_view flag, Result<T> parsed) {
  if (parsed.ok()) return parsed;
  return Error(parsed.status().code(), "--", flag, ": ", parsed.status().message());
}

}  // namespace leasekv
