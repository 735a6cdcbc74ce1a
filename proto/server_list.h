#pragma once

#include <algorithm>
#include <string>
#include <vector>

#include "common/hash.h"
#include "common/result.h"
#include "common/text.h"

// A client with a fixed list of servers picks a key's server from the list alone. Two lists that
// share a server would keep one key in two places, so each server belongs to one list.

namespace leasekv::proto {

// The list of a client that has one server, however it spells the address.
inline constexpr uint64_t kAloneList = 0;
// No client's.
inline constexpr uint64_t kNoList = 1;

inline std::string ListText(std::vector<std::string> addresses) {
  std::sort(addresses.begin(), addresses.end());
  std::string text;
  for (const std::string& address : addresses) text += StrCat(text.empty() ? "" : ",", address);
  return text;
}

inline uint64_t ListId(const std::vector<std::string>& addresses) {
  return addresses.size() == 1 ? kAloneList : Hash(ListText(addresses), /*seed=*/0) | 2;
}

enum class ListState : uint8_t {
  kNone,      // The first write of a client that has one server makes it a member of kAloneList.
  kReserved,  // A client is making sure that the list's other servers are free too.
  kMember,
  kClosed,  // Its list is being changed. It keeps the former one until then.
};

// In the flags of a kList request. The version is a list's id. The key is how to name that list in
// errors: this server's address in it, a space, and its ListText.
enum class ListAction : uint8_t {
  kAsk,
  kReserve,  // These two succeed only for a server with no list, or with this one.
  kConfirm,
  // These two need the admin token. Their TTL is a number that names the change.
  kClose,  // The list is the one that the server is leaving, if it is.
  kOpen,   // With kNoList it leaves the server with none.
};

// A kList reply's version is the server's list. Its value is a u64 that is the same at each of the
// server's addresses, and that list's ListText. Its flags are the ListState, plus this if the
// server has a data directory.
inline constexpr uint32_t kListServerIsDurable = 1 << 8;

// Never reaches a user. The server belongs to another list, or to none yet, and has changed
// nothing.
inline constexpr Code kWrongList{129};

inline std::string HowToChangeList(std::string_view list, std::string_view former_lists) {
  return StrCat(
      "use the servers' own list; or to change it, which empties a cache, run: leasekv-cli "
      "--server=",
      list, " set-list ", former_lists);
}

}  // namespace leasekv::proto
