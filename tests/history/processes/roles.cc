#include "tests/history/processes/roles.h"

#include <gtest/gtest.h>

#include <cstdlib>
#include <filesystem>
#include <sstream>

#include "common/mapping.h"
#include "tests/support/matchers.h"

namespace leasekv::history {
namespace {

constexpr const char* kRoleVariable = "LEASEKV_HISTORY_ROLE";

// Takes the process over before its first test. The board comes as standard input.
class RolePlayer final : public testing::Environment {
 public:
  void SetUp() override {
    const char* assignment = std::getenv(kRoleVariable);
    if (assignment == nullptr) return;
    int role = 0;
    uint32_t number = 0;
    std::istringstream(assignment) >> role >> number;
    const Mapping mapping =
        Must(Mapping::OfSealedFile(Fd(dup(STDIN_FILENO)), Mapping::Access::kReadWrite));
    Board& board = *reinterpret_cast<Board*>(mapping.data());
    if (static_cast<Role>(role) == Role::kServer) {
      RunServer(board);
    } else {
      RunClient(static_cast<Role>(role), number, board);
    }
    std::exit(0);
  }
};

[[maybe_unused]] const auto* const role_player = testing::AddGlobalTestEnvironment(new RolePlayer);

}  // namespace

std::unique_ptr<Process> StartInRole(Role role, uint32_t number, const Fd& board) {
  return std::make_unique<Process>(
      std::vector<std::string>{"env",
                               StrCat(kRoleVariable, "=", static_cast<int>(role), " ", number),
                               std::filesystem::read_symlink("/proc/self/exe")},
      Process::Options{.before_exec = [&] { dup2(board.get(), STDIN_FILENO); }});
}

}  // namespace leasekv::history
