#!/usr/bin/env bash
# Checks leasekv-model's reference caches against published miss counts, then compares the default
# policy with LRU, in replay and on the live daemon.
#
#   bench/measure/traces.sh DIR
#
# DIR holds public traces, under the names that docs/simulate.md lists. Missing ones are skipped.
traces=$(realpath -m -- "${1:-.}") # Before the working directory changes.
source "$(dirname "$0")/lib.sh"

[[ ${1:-} != --help ]] || usage 0
(($# == 1)) || usage 2
[[ -d $traces ]] || die "'$1' is not a directory"
build_programs
build leasekv-model >/dev/null

checked=0
failed=0

# check TRACE POLICY CAPACITIES FIELD PERCENT EXPECTED...: one expected value for each capacity.
check() {
  local trace=$1 policy=$2 field=$4 percent=$5 capacities files got verdict
  IFS=, read -ra capacities <<<"$3"
  files=("$traces/$trace"*)
  if [[ ! -f ${files[0]} ]]; then
    echo "skipped: no $trace in $traces"
    return
  fi
  leasekv-model simulate --trace="${files[0]}" --policy="$policy" --capacity="$3" --json |
    jq ".$field" >"$scratch/results"
  shift 5
  for capacity in "${capacities[@]}"; do
    read -r got
    verdict=ok
    [[ $(calculate "$got / $1 - 1 | fabs * 100 <= $percent") == true ]] || verdict=FAILED
    printf '%-27s %-7s %8s %10.6g  expected %8s  %+6.2f%%  %s\n' "$trace" "$policy" "$capacity" \
      "$got" "$1" "$(calculate "100 * ($got / $1 - 1)")" "$verdict"
    ((++checked))
    [[ $verdict == ok ]] || ((++failed))
    shift
  done <"$scratch/results"
}

# These S3-FIFO figures come from a slightly different variant than libCacheSim's.
say "By records: LRU's misses, exactly, and S3-FIFO's miss ratio, within 1.5%"
cat >"$scratch/cases" <<'END'
web07         500  41425 0.5000
web07        2048  33747 0.4189
orm-busy     1500 989175 0.1962
orm-busy     7634 599636 0.1097
scarab-recs  5000 732210 0.5228
scarab-recs 25836 490638 0.3726
sprite        707  18121 0.1395
multi2        568  16596 0.5070
multi2       1800  13554 0.3617
cloudphysics 5000  91527 0.7544
END
while read -r trace capacity lru s3fifo; do
  check "$trace.txt" lru "$capacity" misses 0 "$lru"
  check "$trace.txt" s3fifo "$capacity" miss_ratio 1.5 "$s3fifo"
done <"$scratch/cases"

say "By bytes: the misses that libCacheSim's tests expect"
sized() { check cloudphysics.oracleGeneral "$1" "$(seq -s, -f %gMiB 128 128 1024)" misses "${@:2}"; }
sized lru 0 93374 89783 83572 81722 72494 72104 71972 71704
sized fifo 0 93403 89386 84387 84025 72498 72228 72182 72140
sized arc 1 90252 85861 78168 74297 67381 65685 64439 64772
sized s3fifo 1 89307 82387 77041 76791 71300 70343 70455 70355
sized sieve 1 91699 86720 78578 76707 69945 66221 64445 64376
sized belady 1 79256 70724 65481 61594 59645 57599 50873 48974

((checked > 0)) || die "none of the traces is in $traces"
((failed == 0)) || die "$failed of $checked figures differ"
say "All $checked figures agree"

# miss_ratio FILE POLICY RECORDS
miss_ratio() {
  leasekv-model simulate --trace="$1" --policy="$2" --capacity="$3" --json | jq .miss_ratio
}

say "Miss ratios in replay; then of a live daemon on shm, and of a replay with as many records"
printf '%-13s %8s %7s %7s %7s %7s   %8s %7s %7s\n' trace records lru s3fifo staged fewer \
  records live replay
while read -r trace capacity _; do
  files=("$traces/$trace.txt"*)
  [[ -f ${files[0]} ]] || continue
  lru=$(miss_ratio "${files[0]}" lru "$capacity")
  staged=$(miss_ratio "${files[0]}" staged "$capacity")
  calculate "100 * (1 - $staged / $lru)" >>"$scratch/gains"
  start_server --memory=8MiB
  room=$(leasekv-cli --server="$server" stats --json | jq .capacity_bytes)
  # Beside its value, a record has a header of 48 bytes and a key of 24.
  live=$(leasekv-bench --server="$server" --transport=shm --trace="${files[0]}" --json \
    --value_size=$((room / capacity / 16 * 16 - 72)) 2>/dev/null | jq '1 - .hit_ratio')
  held=$(leasekv-cli --server="$server" stats --json | jq .records)
  stop_server
  printf '%-13s %8s %7.4f %7.4f %7.4f %6.1f%%   %8s %7.4f %7.4f\n' "$trace" "$capacity" "$lru" \
    "$(miss_ratio "${files[0]}" s3fifo "$capacity")" "$staged" "$(tail -n 1 "$scratch/gains")" \
    "$held" "$live" "$(miss_ratio "${files[0]}" staged "$held")"
done <"$scratch/cases"
[[ ! -s $scratch/gains ]] ||
  printf 'On average staged has %.1f%% fewer misses than LRU\n' "$(jq -s 'add / length' "$scratch/gains")"
