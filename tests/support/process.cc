#include "tests/support/process.h"

#include <gtest/gtest.h>
#include <netinet/in.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/wait.h>

#include <csignal>
#include <filesystem>
#include <fstream>
#include <mutex>
#include <sstream>

#include "common/text.h"
#include "tests/support/patterns.h"

namespace leasekv {
namespace {

Fd MemoryFile(std::string_view content = "") {
  Fd file(memfd_create("test", MFD_CLOEXEC));
  EXPECT_EQ(pwrite(file.get(), content.data(), content.size(), 0), content.size());
  return file;
}

std::string ReadAll(const std::string& path) {
  std::ostringstream text;
  text << std::ifstream(path).rdbuf();
  return text.str();
}

std::vector<std::string> ServerCommand(std::vector<std::string> flags) {
  flags.insert(flags.begin(), {"leasekv-server", "--port=0", "--memory=16MiB"});
  return flags;
}

}  // namespace

Process::Process(std::vector<std::string> command, const Options& options)
    : output_(MemoryFile()), errors_(MemoryFile()) {
  const std::string built = StrCat(LEASEKV_BIN_DIR, "/", command.front());
  std::vector<char*> argv;
  argv.reserve(command.size() + 1);
  for (std::string& word : command) argv.push_back(word.data());
  argv.push_back(nullptr);
  const Fd input = MemoryFile(options.input);
  pid_ = fork();
  if (pid_ != 0) return;
  dup2(input.get(), STDIN_FILENO);
  dup2(output_.get(), STDOUT_FILENO);
  dup2(errors_.get(), STDERR_FILENO);
  if (options.before_exec) options.before_exec();
  prctl(PR_SET_PDEATHSIG, SIGKILL);
  execv(built.c_str(), argv.data());
  execvp(argv.front(), argv.data());
  _exit(127);
}

Process::~Process() { Stop(SIGKILL); }

int Process::Wait() {
  int status = 0;
  if (pid_ > 0 && waitpid(std::exchange(pid_, 0), &status, 0) > 0) {
    exit_status_ = WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
    EXPECT_EQ(errors().find("Sanitizer"), std::string::npos) << errors();
  }
  return exit_status_;
}

int Process::Stop(int signal) {
  if (pid_ > 0) kill(pid_, signal);
  return Wait();
}

void Process::Freeze() const {
  kill(pid_, SIGSTOP);
  waitpid(pid_, nullptr, WUNTRACED);
}

void Process::Thaw() const { kill(pid_, SIGCONT); }

std::string Process::output() const { return ReadAll(StrCat("/proc/self/fd/", output_.get())); }
std::string Process::errors() const { return ReadAll(StrCat("/proc/self/fd/", errors_.get())); }

size_t Process::CountOpenFiles() const {
  return std::distance(std::filesystem::directory_iterator(StrCat("/proc/", pid_, "/fd")), {});
}

size_t Process::CountMappings(std::string_view name) const {
  std::ifstream maps(StrCat("/proc/", pid_, "/maps"));
  size_t count = 0;
  for (std::string line; std::getline(maps, line);) count += line.find(name) != std::string::npos;
  return count;
}

Daemon::Daemon(std::vector<std::string> flags) : Process(ServerCommand(std::move(flags))) {
  constexpr std::string_view kListening = "] listening on ";
  const bool listening = Eventually([&] {
    const std::string log = errors();
    if (log.find(kListening) == std::string::npos || !log.ends_with('\n')) return false;
    std::istringstream(log.substr(log.find(kListening) + kListening.size())) >> address_;
    return true;
  });
  EXPECT_TRUE(listening) << errors();
}

std::string FreePort() {
  static std::mutex mutex;
  static std::vector<Fd> holders;
  const std::lock_guard lock(mutex);
  const int holder = holders.emplace_back(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0)).get();
  const int on = 1;
  EXPECT_EQ(setsockopt(holder, SOL_SOCKET, SO_REUSEADDR, &on, sizeof(on)), 0);
  sockaddr_in address = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
  socklen_t length = sizeof(address);
  EXPECT_EQ(bind(holder, reinterpret_cast<sockaddr*>(&address), length), 0);
  EXPECT_EQ(getsockname(holder, reinterpret_cast<sockaddr*>(&address), &length), 0);
  return std::to_string(ntohs(address.sin_port));
}

int KillRounds(int usual) {
  const char* given = std::getenv("LEASEKV_KILL_ROUNDS");
  return given != nullptr ? std::stoi(given) : usual;
}

TempFolder::TempFolder() : path_(testing::TempDir() + "leasekv-XXXXXX") {
  EXPECT_NE(mkdtemp(path_.data()), nullptr);
}

TempFolder::~TempFolder() { std::filesystem::remove_all(path_); }

TempFile::TempFile(std::string_view content) : path_(testing::TempDir() + "leasekv-XXXXXX") {
  const Fd file(mkstemp(path_.data()));
  EXPECT_EQ(write(file.get(), content.data(), content.size()), content.size());
}

}  // namespace leasekv
