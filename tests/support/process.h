#pragma once

#include <sys/types.h>

#include <functional>
#include <string>
#include <vector>

#include "common/fd.h"

namespace leasekv {

// A child process, killed when this is destroyed or the test dies. Programs are looked for in the
// build's bin folder, then on PATH.
class Process {
 public:
  struct Options {
    std::string input;
    std::function<void()> before_exec;
  };

  explicit Process(std::vector<std::string> command, const Options& options = {});
  Process(const Process&) = delete;
  Process& operator=(const Process&) = delete;
  ~Process();

  pid_t pid() const { return pid_; }

  // The exit status, or 128 plus the signal.
  int Wait();
  int Stop(int signal);
  void Freeze() const;
  void Thaw() const;

  // So far.
  std::string output() const;
  std::string errors() const;

  size_t CountOpenFiles() const;
  size_t CountMappings(std::string_view name) const;

 private:
  Fd output_;
  Fd errors_;
  pid_t pid_ = 0;
  int exit_status_ = -1;
};

// A leasekv-server that is listening.
class Daemon : public Process {
 public:
  explicit Daemon(std::vector<std::string> flags);

  const std::string& address() const { return address_; }
  std::string port() const { return address_.substr(address_.rfind(':') + 1); }

 private:
  std::string address_;
};

// A loopback port on which nothing listens. Until this process ends, the kernel gives it to nobody
// else, but a server that sets SO_REUSEADDR may bind it by number.
std::string FreePort();

// How many times a test kills something: `usual`, unless LEASEKV_KILL_ROUNDS says otherwise.
int KillRounds(int usual);

// A folder that is removed, with all that it holds, when this is destroyed.
class TempFolder {
 public:
  TempFolder();
  TempFolder(const TempFolder&) = delete;
  TempFolder& operator=(const TempFolder&) = delete;
  ~TempFolder();

  const std::string& path() const { return path_; }

 private:
  std::string path_;
};

// A file that is removed when this is destroyed.
class TempFile {
 public:
  explicit TempFile(std::string_view content);
  ~TempFile() { unlink(path_.c_str()); }

  const std::string& path() const { return path_; }

 private:
  std::string path_;
};

}  // namespace leasekv
