#include "model/forms/eval.h"

#include <unistd.h>

#include <cstdio>

#include "common/files.h"
#include "common/units.h"
#include "model/cli/commands.h"

namespace leasekv::model {

Status Eval() {
  constexpr size_t kMaxCaseBytes = 64 * kMiB;
  if (isatty(STDIN_FILENO) == 1) fputs("Type one case as JSON, then Ctrl-D.\n", stderr);
  LEASEKV_ASSIGN_OR_RETURN(const std::string text, ReadUpTo(STDIN_FILENO, kMaxCaseBytes));
  if (text.size() > kMaxCaseBytes) {
    return Error(Code::kInvalidArgument, "stdin has more than ", FormatSize(kMaxCaseBytes),
                 "; give one case, with records and alpha in place of a long list of rates");
  }
  LEASEKV_ASSIGN_OR_RETURN(const std::string result, Evaluate(text));
  fputs(result.c_str(), stdout);
  return {};
}

}  // namespace leasekv::model
