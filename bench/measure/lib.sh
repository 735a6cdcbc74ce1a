# shellcheck shell=bash
# Shared by the measurements. bench/measure.sh builds the programs and calls them.
source "$(dirname "${BASH_SOURCE[0]}")/../../deploy/lib.sh"

ROUNDS=${ROUNDS:-5}
[[ $ROUNDS =~ ^[1-9][0-9]*$ ]] || die "ROUNDS must be a positive number, not '$ROUNDS'"

# calculate EXPRESSION: floating-point arithmetic.
calculate() { jq -n "$1"; }

# report LABEL FORMAT FILE: prints the median and the range of the numbers in FILE.
report() {
  printf "  %-42s $2  (from $2 to $2)\n" "$1" "$(median "$3")" "$(jq -s min "$3")" \
    "$(jq -s max "$3")"
}

# Sets $client_core and $other_core to the first and last that this process may use.
pick_cores() {
  local allowed
  allowed=$(awk '/^Cpus_allowed_list/ {print $2}' /proc/self/status)
  client_core=${allowed%%[,-]*}
  other_core=${allowed##*[,-]}
  ((client_core != other_core)) || die "this measurement needs two cores"
}

# pin CORE PID: moves every thread of the process.
pin() {
  local thread
  for thread in "/proc/$2"/task/*; do taskset -pc "$1" "${thread##*/}" >/dev/null; done
}

server_cpu_ns() { cut -d ' ' -f 1 "/proc/$server_pid"/task/*/schedstat | jq -s add; }

perftest_listens() { grep -qi ':4853 [0:]* 0A ' /proc/net/tcp /proc/net/tcp6; } # Port 18515.
