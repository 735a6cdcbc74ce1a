#pragma once

#include <filesystem>

#include "server/engine/list_membership.h"

namespace leasekv::server {

// A data directory's record of the fixed list that its server belongs to. With no file it has none.
Result<ListMembership::Standing> ReadListFile(const std::filesystem::path& data_dir);
Status WriteListFile(const std::filesystem::path& data_dir,
                     const ListMembership::Standing& standing);

// The file's content: a line each for the state, the list's id, this server's address and the list.
std::optional<ListMembership::Standing> ParseListFile(std::string_view text);

}  // namespace leasekv::server
