#pragma once

#include <filesystem>

#include "server/engine/list_membership.h"

namespace leasekv::server {

// This file records the fixed list that a server belongs to. Without it the server has no list.
inline constexpr std::string_view kListFile = "LIST";  // In a data directory.
Result<ListMembership::Assignment> ReadListFile(const std::filesystem::path& path);
Status WriteListFile(const std::filesystem::path& path,
                     const ListMembership::Assignment& assignment);

// The file's content: a line each for the state, the list's id, this server's address and the list.
std::optional<ListMembership::Assignment> ParseListFile(std::string_view text);

}  // namespace leasekv::server
