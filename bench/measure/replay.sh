#!/usr/bin/env bash
# How fast leasekv-model replays, against an LRU made of std::list and std::unordered_map.
source "$(dirname "$0")/lib.sh"

say "replay: Zipf 0.99 with room for a tenth of the records, medians of $ROUNDS interleaved rounds"
leasekv-replaybench --benchmark_repetitions="$ROUNDS" --benchmark_enable_random_interleaving \
  --benchmark_min_time=0.1 --benchmark_format=json lru staged |
  jq -r '[.benchmarks[] | select(.aggregate_name == "median")
          | (.run_name / "/") as [$policy, $records]
          | {records: ($records | tonumber), ($policy): .items_per_second}]
         | group_by(.records)[] | add
         | "\(.records) \(."std-lru" / 1e6) \(.lru / ."std-lru") \(.staged / ."std-lru")"' |
  xargs printf '  %8d records: std-lru %5.1fM requests a second; lru %.2fx that, staged %.2fx\n'
