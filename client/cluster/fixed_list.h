#pragma once

#include "client/core/dialer.h"
#include "client/core/job.h"
#include "proto/server_list.h"

// A client's side of proto/server_list.h.

namespace leasekv::client {

// Makes sure that no server of the list that answers belongs to another, and has those that belong
// to none join it. A list that no server has yet is begun only if none can be in use under another.
// It waits for `answer_time` for each server's first answer.
Task JoinList(Job& job, std::vector<std::string> list, Duration answer_time);

struct ListChange {
  std::vector<std::string> list;
  // Every other list that a server of `list` belongs to now. So a mistyped address that reaches
  // somebody else's server empties nothing.
  std::vector<std::vector<std::string>> former_lists;
  bool abandon_unreachable = false;  // Servers that leave the list and cannot be told.
  bool keep_records = false;  // Of stores, although the new list may place their keys elsewhere.
  Duration trust_term = proto::kTrustTerm;
};

// Stops key commands on all the servers that are concerned, waits until no client trusts them,
// empties them, and gives them the new list. It refuses if that would hide a store's records.
// After a failure it can be run again. Returns whether there was anything to change.
Result<bool> ChangeList(
    const ListChange& change, const Options& options, Clock& clock,
    const std::function<std::unique_ptr<Dialer>(const std::string&)>& dialer_for);

}  // namespace leasekv::client
