#!/usr/bin/env bash
# The quickstart prints its table, and leaves nothing behind when it ends or is interrupted.
source "$(dirname "$0")/lib.sh"

export TMPDIR=$scratch/tmp
mkdir "$TMPDIR"

expect_clean_end() {
  [[ -z $(ls -A "$TMPDIR") ]] || die "$1 left files behind: $(ls -A "$TMPDIR")"
  if kill -0 -- "-$group" 2>/dev/null; then die "$1 left a process behind"; fi
  pass "$1 leaves nothing behind"
}

set -m # Each run gets a process group and takes SIGINT, as in a terminal.
deploy/quickstart.sh >"$scratch/output" </dev/null &
group=$!
wait "$group" || die "the quickstart failed: $(cat "$scratch/output")"
grep -q 'sing shared memory' "$scratch/output" || die "the quickstart did not name its transport"
expect_table shm "$scratch/output"
expect_clean_end 'a full run'

# env undoes an inherited choice to ignore SIGINT.
env --default-signal=INT deploy/quickstart.sh >"$scratch/interrupted" </dev/null &
group=$!
await "$group" grep -qs 'Running YCSB-B' "$scratch/interrupted" || die "the run did not start"
kill -INT -- "-$group"
if wait "$group"; then die "an interrupted run reported success"; fi
expect_clean_end 'Ctrl-C'
