#!/usr/bin/env bash
# Prints each include that goes against the layers in docs/architecture.md, and fails if there is one.
source "$(dirname "$0")/lib.sh"

status=0
# forbid PATTERN PATH...: no include under these paths may match the pattern.
forbid() {
  if git grep --untracked -nP "^#include $1" -- "${@:2}"; then status=1; fi
}

# The public status.h is common's. The other public headers are the client's.
forbid '"(?!common/|leasekv/status)' common
forbid '"(?!common/|proto/)' proto
# A member of a cluster reaches the others through the client's core.
forbid '"(?!common/|proto/|server/|client/core/)' server
forbid '"client/' server/{durable,engine,lease,store}
forbid '"(?!common/|proto/|client/|leasekv/)' client
forbid '"(?!common/|proto/|model/|server/store/|server/lease/)' model
forbid '"tests/' bench examples
forbid '"server/(?!store/)' server/store
forbid '"server/(?!store/|lease/)' server/lease
forbid '"server/(?!store/|lease/|engine/)' server/engine
# The library brings no flags or logging into its user's program, and the engine does no I/O.
forbid '(<gflags|<glog|<iostream>|"common/program/)' client common proto server/{engine,lease,store} \
  ':!client/cli' ':!common/program'
forbid '<rocksdb/' server ':!server/durable'
exit "$status"
