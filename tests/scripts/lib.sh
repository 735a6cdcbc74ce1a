# shellcheck shell=bash
# Shared by the script tests. They assert counts, never speeds.
source "$(dirname "${BASH_SOURCE[0]}")/../../deploy/lib.sh"

pass() { echo "ok: $*"; }

# bench TRANSPORT [FLAG...]: runs against $server and prints the JSON.
bench() {
  leasekv-bench --server="$server" --transport="$1" --value_size=100 --timeout=30s --verify --json \
    "${@:2}"
}

# expect NAME FILE CONDITION: FILE holds a run with no errors that meets the jq CONDITION.
expect() {
  jq -es "length == 1 and (.[0] | .errors == 0 and .gets > 0 and ($3))" "$2" >/dev/null ||
    die "$1: expected no errors and $3, in: $(cat "$2")"
  pass "$1: $(jq -r 'def short: . * 1000 | round / 1000;
    "\(.gets) GETs; READs \(.reads_per_warm_get | short) warm, " +
    "\(.reads_per_cold_get | short) cold; messages \(.messages_per_get | short)"' "$2")"
}

# expect_refusal TEXT COMMAND...: COMMAND fails, and says TEXT.
expect_refusal() {
  local output
  if output=$("${@:2}" 2>&1); then die "expected a failure from: ${*:2}"; fi
  [[ $output == *"$1"* ]] || die "expected '$1' from '${*:2}', not: $output"
  pass "refused with '$1'"
}

# expect_table TRANSPORT FILE: FILE holds the quickstart's table.
expect_table() {
  local row positive='[0-9.]*[1-9][0-9.]*'
  local run="$1 +$positive +$positive +$positive +1\.000"
  for row in 'workload +local cache +transport +ops/s +p50 .* READs per GET +lease term' \
    "B +off +$run +0\.000 +1\.0[0-4][0-9] +${positive}s" \
    "B +32MiB +$run +[0-9.]+ +[0-9.]+ +${positive}s" \
    "C +32MiB +$run +$positive +[0-9.]+ +${positive}s"; do
    grep -qE "^ +$row\$" "$2" || die "no row matches '$row' in: $(cat "$2")"
  done
  pass "the quickstart's table on $1"
}

# check_core_workloads TRANSPORT RECORDS OPERATIONS: three processes at once run each workload.
# Everything fits in memory, so any miss is a false one.
check_core_workloads() {
  local transport=$1 records=$2 operations=$3 workload client pids
  bench "$transport" --records="$records" --operations=0 >/dev/null
  for workload in a b c d f; do
    pids=()
    for client in 0 1 2; do
      bench "$transport" --workload="$workload" --noload --records="$records" \
        --operations="$operations" >"$scratch/client$client" &
      pids+=($!)
    done
    for client in 0 1 2; do
      wait "${pids[client]}" || die "workload $workload on $transport: a client ended with $?"
      expect "workload $workload on $transport, client $client" "$scratch/client$client" \
        ".transport == \"$transport\" and .operations == $operations and .hit_ratio == 1"
    done
  done
}
