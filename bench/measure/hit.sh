#!/usr/bin/env bash
# A local hit against a bare hash lookup and one clock read.
source "$(dirname "$0")/lib.sh"

command=(leasekv-microbench --benchmark_filter='BareLookup|LocalHit' --benchmark_repetitions="$ROUNDS"
  --benchmark_enable_random_interleaving --benchmark_format=json)
say "hit: 100-byte values, against std::unordered_map; medians of $ROUNDS interleaved rounds"
echo "  ${command[*]}"
"${command[@]}" 2>"$scratch/log" >"$scratch/run" || die "$(cat "$scratch/log")"
for keys in 1000 50000; do
  # shellcheck disable=SC2046,SC2183 # One word for each field.
  printf '  %6d keys: a local hit takes %.1f ns, the bare lookup %.1f ns: %.2fx (target: 1.3x or less)\n' \
    "$keys" $(jq -e --arg keys "$keys" '
      def median(name): .benchmarks[] | select(.name | test(name + "/" + $keys + "(/.*)?_median"));
      (median("LocalHit") | select(.local_hits > 0.999).real_time) as $hit |
      median("ClockRead").real_time as $bare | $hit, $bare, $hit / $bare' "$scratch/run")
done
