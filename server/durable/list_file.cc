#include "server/durable/list_file.h"

#include <sstream>

#include "common/files.h"
#include "server/durable/directory.h"

namespace leasekv::server {
namespace {

constexpr std::array<std::string_view, 4> kStateNames = {"none", "reserved", "member", "closed"};

}  // namespace

std::optional<ListMembership::Standing> ParseListFile(std::string_view text) {
  std::istringstream lines{std::string(text)};
  ListMembership::Standing standing;
  std::string state;
  if (!(lines >> state >> standing.id)) return std::nullopt;
  const auto* name = std::find(kStateNames.begin(), kStateNames.end(), state);
  if (name == kStateNames.end()) return std::nullopt;
  standing.state = static_cast<proto::ListState>(name - kStateNames.begin());
  lines >> standing.own_address >> standing.list;
  return standing;
}

Result<ListMembership::Standing> ReadListFile(const std::filesystem::path& path) {
  if (std::error_code error; !std::filesystem::exists(path, error) && !error)
    return ListMembership::Standing();
  LEASEKV_ASSIGN_OR_RETURN(const std::string text, ReadTextFile(path));
  if (std::optional<ListMembership::Standing> standing = ParseListFile(text)) return *standing;
  return Error(Code::kStorageError, "'", Escape(path.string()),
               "' is damaged; remove it, and the next client's list of servers is recorded");
}

Status WriteListFile(const std::filesystem::path& path, const ListMembership::Standing& standing) {
  return ReplaceFile(
      path, StrCat(kStateNames.at(static_cast<size_t>(standing.state)), "\n", standing.id, "\n",
                   standing.own_address, "\n", standing.list, "\n"));
}

}  // namespace leasekv::server
