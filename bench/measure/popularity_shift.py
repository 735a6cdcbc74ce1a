"""Replays a change of the hot set, and a scan, through several policies.

    popularity_shift.py SCRATCH_DIR
"""

import collections
import csv
import pathlib
import random
import statistics
import subprocess
import sys

KEYS = 200_000
CAPACITY = KEYS // 10
STEP = 10_000
WARM_STEPS = 200
POLICIES = ["lru", "s3fifo", "staged"]
WEIGHTS = [rank**-0.99 for rank in range(1, KEYS + 1)]


def draw(first_key: int, count: int) -> list[int]:
    return random.choices(range(first_key, first_key + KEYS), WEIGHTS, k=count)


def replay(keys: list[int], timeline: pathlib.Path) -> dict[str, list[float]]:
    """Each policy's miss ratio in each step."""
    subprocess.run(
        ["leasekv-model", "simulate", "--trace=-", f"--policy={','.join(POLICIES)}",
         f"--capacity={CAPACITY}", f"--timeline={timeline}", f"--timeline_step={STEP}"],
        input="\n".join(map(str, keys)), text=True, stdout=subprocess.DEVNULL, check=True)
    misses = collections.defaultdict(list)
    with timeline.open() as rows:
        for row in csv.DictReader(rows):
            misses[row["policy"]].append(float(row["miss_ratio"]))
    return misses


def requests_to_reach(level: float, misses: list[float]) -> int:
    """Until three steps around it average within 2 points of the level."""
    return STEP * next(step + 1 for step in range(1, len(misses) - 1)
                       if statistics.mean(misses[step - 1:step + 2]) <= level + 0.02)


def best_possible(new_keys: list[int]) -> list[float]:
    """A cache that knows when the keys changed, sees every read, and keeps the most read."""
    counts: collections.Counter[int] = collections.Counter()
    misses = []
    for start in range(0, 40 * STEP, STEP):
        counts.update(new_keys[start:start + STEP])
        kept = (WEIGHTS[key - KEYS] for key, _ in counts.most_common(CAPACITY))
        misses.append(1 - sum(kept) / sum(WEIGHTS))
    return misses


def main() -> None:
    random.seed(1)
    timeline = pathlib.Path(sys.argv[1]) / "timeline.csv"
    warm = draw(0, WARM_STEPS * STEP)
    new_keys = draw(KEYS, 100 * STEP)
    after = draw(0, CAPACITY)
    scan = list(range(KEYS, KEYS + 5 * CAPACITY))
    shifted = replay(warm + new_keys, timeline)
    scanned = replay(warm + scan + after, timeline)
    undisturbed = replay(warm + after, timeline)
    usual = {name: statistics.mean(shifted[name][WARM_STEPS - 50:WARM_STEPS]) for name in POLICIES}

    print(f"  In replay, Zipf 0.99 over {KEYS} records with room for {CAPACITY}:")
    for name in POLICIES:
        since = shifted[name][WARM_STEPS:]
        cost = statistics.mean(scanned[name][-2:]) - statistics.mean(undisturbed[name][-2:])
        print(f"  {name:7} misses {usual[name]:.3f}. With new keys, it is within 2 points of LRU's"
              f" level after {requests_to_reach(usual['lru'], since)} requests, and of its own"
              f" after {requests_to_reach(usual[name], since)}."
              f" A scan costs {100 * cost:.1f} points.")
    floor = requests_to_reach(usual["staged"], best_possible(new_keys))
    print(f"  Exact counts, reset at the change, need {floor} requests to reach staged's level.")


if __name__ == "__main__":
    main()
