#!/usr/bin/env bash
# The servers' end of rdma.sh, which may be on another host. It reads a token, starts leasekv-server
# and prints its address. Then it answers each line of its input with one line, until the input ends.
#
#   rdma-server.sh [--build]
#
#   cpu               the server's CPU time, in nanoseconds
#   resident          its resident memory, in KiB
#   perftest WORD...  starts that program as a server, and answers once it listens
source "$(dirname "$0")/../measure/lib.sh"

if [[ ${1-} == --build ]] && ! is_guest; then
  deploy/install-deps.sh build test </dev/null >&2
  build_programs </dev/null >&2
fi
read -r device address < <(rdma_port) || die "no RDMA device is up with an IPv4 address"
core=$(awk '/^Cpus_allowed_list/ {print $2}' /proc/self/status)
core=${core##*[,-]}

read -r token
echo "$token" >"$scratch/token"
start_server --memory=64MiB --bind="$address" --auth_token_file="$scratch/token" --rdma=on
for thread in "/proc/$server_pid"/task/*; do taskset -pc "$core" "${thread##*/}" >/dev/null; done
echo "$server"

perftest_listens() { grep -qi ':4853 [0:]* 0A ' /proc/net/tcp /proc/net/tcp6; } # Port 18515.

perftest_pid=
while read -ra words; do
  case ${words[0]} in
    cpu) cut -d ' ' -f 1 "/proc/$server_pid"/task/*/schedstat | jq -s add ;;
    resident) awk '/^VmRSS/ {print $2}' "/proc/$server_pid/status" ;;
    perftest)
      [[ -z $perftest_pid ]] || wait "$perftest_pid"
      taskset -c "$core" "${words[@]:1}" --ib-dev="$device" &>"$scratch/log" </dev/null &
      perftest_pid=$!
      await "$perftest_pid" perftest_listens || die "${words[1]} did not start: $(<"$scratch/log")"
      echo listening
      ;;
    *) usage 2 ;;
  esac
done
stop_server
