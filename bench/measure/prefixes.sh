#!/usr/bin/env bash
# Replays LLM prompts on a live server, and shows how many of the hits lie in a usable prefix.
#
#   bench/measure/prefixes.sh TRACE [PAGES...]
#
# TRACE is in Mooncake's JSONL format. The server has room for about PAGES pages: by default 2000,
# 5000, 10000, 20000 and 50000 in turn. It fails if under 99% of the hits are usable.
trace=$(realpath -m -- "${1:-.}") # Before the working directory changes.
source "$(dirname "$0")/lib.sh"

[[ ${1:-} != --help ]] || usage 0
(($# > 0)) || usage 2
[[ -f $trace ]] || die "'$1' is not a file"
shift
(($# > 0)) || set -- 2000 5000 10000 20000 50000
for pages; do
  [[ $pages =~ ^[1-9][0-9]*$ ]] || die "PAGES must be a positive number, not '$pages'"
done
build_programs
build leasekv-model >/dev/null

page_bytes=4096
memory_per_page=4400 # With its key, its header and its share of the index.
short=0

say "A live server on shm, and LRU in replay with as many pages"
printf '%8s %10s %8s %12s %11s\n' pages 'hit ratio' usable 'of the hits' 'LRU usable'
for pages; do
  start_server --memory=$((pages * memory_per_page))
  leasekv-bench --server="$server" --transport=shm --trace="$trace" --value_size=$page_bytes \
    --verify --json >"$scratch/run" 2>"$scratch/log" || die "$(cat "$scratch/log")"
  held=$(leasekv-cli --server="$server" stats --json | jq .records)
  stop_server
  hits=$(jq .hit_ratio "$scratch/run")
  usable=$(jq .usable_hit_ratio "$scratch/run")
  [[ $usable != null ]] || die "$trace has no prompts"
  percent=$(calculate "if $hits > 0 then 100 * $usable / $hits else 100 end")
  lru=$(leasekv-model simulate --trace="$trace" --policy=lru --capacity="$held" --json |
    jq .usable_hit_ratio)
  printf '%8s %10.4f %8.4f %11.2f%% %11.4f\n' "$held" "$hits" "$usable" "$percent" "$lru"
  [[ $(calculate "$percent >= 99") == true ]] || ((++short))
done
((short == 0)) || die "at $short of $# sizes, under 99% of the hits are usable"
