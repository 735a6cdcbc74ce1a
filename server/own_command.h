#pragma once

#include <vector>

#include "common/result.h"

namespace leasekv::server {

// The command that started this process. It runs by the program's name, so an upgrade takes effect.
class OwnCommand {
 public:
  // Call before the flags are parsed, which reorders them.
  OwnCommand(int argc, char** argv) : words_(argv, argv + argc + 1) {}

  // Runs it with --check_flags, and fails with what that says.
  Status Check() const;
  // Replaces this process. It returns only if that fails.
  Status Exec() const;

 private:
  const std::vector<char*> words_;  // The last is null.
};

}  // namespace leasekv::server
