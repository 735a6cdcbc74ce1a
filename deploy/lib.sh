# shellcheck shell=bash
# Shared by the project's scripts. Sourcing it sets strict mode, moves to the repository's root,
# puts the built programs on PATH, and cleans up $scratch and background jobs on any exit.

set -euo pipefail
this_script=$(realpath "$0")
[[ ${BUILD_DIR:-/} == /* ]] || BUILD_DIR=$PWD/$BUILD_DIR
cd "$(dirname "${BASH_SOURCE[0]}")/.."
export BUILD_DIR=${BUILD_DIR:-$PWD/build}
export PATH=$BUILD_DIR/bin:$PATH:/usr/sbin:/sbin
export LC_ALL=C # Numbers are parsed and printed with a decimal point.

# shellcheck disable=SC2034 # For the scripts that source this file.
readonly GUEST_ADDRESS=192.0.2.1 GUEST_KERNEL=${XDG_CACHE_HOME:-$HOME/.cache}/leasekv/guest-kernel

scratch=$(mktemp -d)
clean_up() {
  local pid
  for pid in $(jobs -p); do kill -- "-$pid" 2>/dev/null || kill "$pid" 2>/dev/null || true; done
  wait
  rm -rf "$scratch"
}
trap clean_up EXIT
trap 'exit 130' INT
trap 'exit 143' TERM

say() { echo "==> $*"; }

die() {
  echo "${0##*/}: $*" >&2
  exit 1
}

# usage STATUS: prints the script's opening comment, and exits.
usage() {
  sed -n '2,/^[^#]/s/^# \{0,1\}//p' "$this_script" >&"$(($1 == 0 ? 1 : 2))"
  exit "$1"
}

# median FILE: of the numbers in it.
median() { jq -s 'sort | (.[length / 2 | floor] + .[(length - 1) / 2 | floor]) / 2' "$1"; }

# in_background COMMAND...: runs it at the lowest priority, in a process group that clean_up ends.
in_background() {
  set -m
  (
    set +m
    renice -n 19 -p "$BASHPID" >/dev/null
    "$@"
  ) </dev/null &
  set +m
}

as_root() {
  if ((EUID == 0)); then
    "$@"
  elif command -v sudo >/dev/null; then
    sudo "$@"
  else
    return 1
  fi
}

# configure [CMAKE_OPTION...]. A directory that is already configured keeps its generator.
configure() {
  CMAKE_GENERATOR=Ninja cmake -S . -B "$BUILD_DIR" --log-level=WARNING "$@" >/dev/null
}

# build [TARGET...]
build() { cmake --build "$BUILD_DIR" --parallel "$(nproc)" --target "${@:-all}"; }

build_programs() {
  say "Building in $BUILD_DIR"
  configure -DLEASEKV_SANITIZE=
  build leasekv-server leasekv-cli leasekv-bench
}

# in_guest [--add=PROGRAM...] COMMAND...: runs it on SoftRoCE, with leasekv's programs on PATH.
in_guest() { deploy/softroce-vm --add=leasekv-{server,cli,bench} "$@"; }

is_guest() { [[ -v LEASEKV_GUEST ]]; }

# await PID COMMAND...: succeeds once COMMAND does; fails if PID ends first, or after a minute.
await() {
  local pid=$1 deadline=$((SECONDS + 60))
  shift
  until "$@"; do
    kill -0 "$pid" 2>/dev/null && ((SECONDS < deadline)) || return 1
    sleep 0.1
  done
}

# start_server [FLAG...]: starts one on a free port, and sets $server (HOST:PORT) and $server_pid.
start_server() {
  local log=$scratch/server.log
  : >"$log"
  leasekv-server --port=0 "$@" 2>"$log" &
  server_pid=$!
  await "$server_pid" grep -q 'listening on .* with' "$log" ||
    die "the server did not start: $(cat "$log")"
  # shellcheck disable=SC2034 # For the scripts that source this file.
  server=$(sed -n 's/.*listening on \([^ ]*\) with.*/\1/p' "$log")
}

stop_server() {
  kill "$server_pid" || true
  wait "$server_pid" || die "the server ended with status $?: $(cat "$scratch/server.log")"
}

# Prints the device and the IPv4 address of an active RDMA port, or fails.
rdma_port() {
  local port interface
  for port in /sys/class/infiniband/*/ports/*; do
    grep -qs ACTIVE "$port/state" || continue
    # RoCE names its interface in the GID table; InfiniBand has it under the card.
    for interface in $(cat "$port"/gid_attrs/ndevs/0 2>/dev/null ||
      ls "$port/../../device/net" 2>/dev/null); do
      ip -json -4 address show dev "$interface" |
        jq -er --arg device "$(basename "${port%/ports/*}")" \
          '"\($device) \(.[0].addr_info[0].local // empty)"' && return
    done
  done
  return 1
}

rdma_address() { rdma_port | cut -d ' ' -f 2; }
