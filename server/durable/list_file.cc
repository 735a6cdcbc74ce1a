#include "server/durable/list_file.h"

#include <sstream>

#include "common/files.h"
#include "server/durable/directory.h"

namespace leasekv::server {
namespace {

constexpr std::array<std::string_view, 4> kStateNames = {"none", "reserved", "member", "closed"};

}  // namespace

std::optional<ListMembership::Assignment> ParseListFile(std::string_view text) {
  std::istringstream lines{std::string(text)};
  ListMembership::Assignment assignment;
  std::string state;
  if (!(lines >> state >> assignment.id)) return std::nullopt;
  const auto* name = std::find(kStateNames.begin(), kStateNames.end(), state);
  if (name == kStateNames.end()) return std::nullopt;
  assignment.state = static_cast<proto::ListState>(name - kStateNames.begin());
  lines >> assignment.own_address >> assignment.list;
  return assignment;
}

Result<ListMembership::Assignment> ReadListFile(const std::filesystem::path& path) {
  if (std::error_code error; !std::filesystem::exists(path, error) && !error)
    return ListMembership::Assignment();
  LEASEKV_ASSIGN_OR_RETURN(const std::string text, ReadTextFile(path));
  if (std::optional<ListMembership::Assignment> assignment = ParseListFile(text))
    return *assignment;
  return Error(Code::kStorageError, "'", Escape(path.string()),
               "' is damaged; remove it, and the next client's list of servers is recorded");
}

Status WriteListFile(const std::filesystem::path& path,
                     const ListMembership::Assignment& assignment) {
  return ReplaceFile(
      path, StrCat(kStateNames.at(static_cast<size_t>(assignment.state)), "\n", assignment.id, "\n",
                   assignment.own_address, "\n", assignment.list, "\n"));
}

}  // namespace leasekv::server
