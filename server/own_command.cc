#include "server/own_command.h"

#include <fcntl.h>
#include <spawn.h>
#include <sys/wait.h>

#include <array>

#include "common/fd.h"
#include "common/files.h"
#include "common/units.h"

namespace leasekv::server {

Status OwnCommand::Check() const {
  std::string flag = "--check_flags";
  std::vector<char*> words = words_;
  words.insert(words.begin() + 1, flag.data());
  std::array<int, 2> ends{};
  if (pipe2(ends.data(), O_CLOEXEC) != 0) return SystemError("check the flags");
  Fd from_child(ends[0]);
  Fd to_parent(ends[1]);

  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  posix_spawn_file_actions_adddup2(&actions, to_parent.get(), STDERR_FILENO);
  pid_t child = 0;
  const int error = posix_spawnp(&child, words[0], &actions, nullptr, words.data(), environ);
  posix_spawn_file_actions_destroy(&actions);
  if (error != 0) return SystemError(StrCat("run ", Quote(words[0])), error);

  to_parent = Fd();
  const Result<std::string> said = ReadUpTo(from_child.get(), 4 * kKiB);
  from_child = Fd();
  int status = 0;
  waitpid(child, &status, 0);
  if (status == 0) return {};
  return Error(Code::kInvalidArgument, "it would not start again: ", said.ok() ? Trim(*said) : "");
}

Status OwnCommand::Exec() const {
  execvp(words_[0], words_.data());
  return SystemError("start the program again");
}

}  // namespace leasekv::server
