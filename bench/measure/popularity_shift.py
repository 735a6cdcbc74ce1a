"""Replays a change of the hot set, and a scan, through several policies."""

import collections
import csv
import pathlib
import random
import statistics
import subprocess
import tempfile

from report import Report

KEYS = 200_000
CAPACITY = KEYS // 10
STEP = 10_000
WARM_STEPS = 200
POLICIES = ["lru", "s3fifo", "staged"]
WEIGHTS = [rank**-0.99 for rank in range(1, KEYS + 1)]


def draw(first_key: int, count: int) -> list[int]:
    return random.choices(range(first_key, first_key + KEYS), WEIGHTS, k=count)


def replay(keys: list[int]) -> dict[str, list[float]]:
    """Each policy's miss ratio in each step."""
    misses = collections.defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        timeline = pathlib.Path(folder, "timeline.csv")
        subprocess.run(
            ["leasekv-model", "simulate", "--trace=-", f"--policy={','.join(POLICIES)}",
             f"--capacity={CAPACITY}", f"--timeline={timeline}", f"--timeline_step={STEP}"],
            input="\n".join(map(str, keys)), text=True, stdout=subprocess.DEVNULL, check=True)
        for row in csv.DictReader(timeline.read_text().splitlines()):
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


def upsets(report: Report) -> None:
    random.seed(1)
    warm = draw(0, WARM_STEPS * STEP)
    new_keys = draw(KEYS, 100 * STEP)
    after = draw(0, CAPACITY)
    scan = list(range(KEYS, KEYS + 5 * CAPACITY))
    shifted = replay(warm + new_keys)
    scanned = replay(warm + scan + after)
    undisturbed = replay(warm + after)
    usual = {name: statistics.mean(shifted[name][WARM_STEPS - 50:WARM_STEPS]) for name in POLICIES}

    recovery = "in replay, requests after all keys change to come within 2 points of"
    for name in POLICIES:
        since = shifted[name][WARM_STEPS:]
        cost = statistics.mean(scanned[name][-2:]) - statistics.mean(undisturbed[name][-2:])
        report.add("in replay, the usual miss ratio", name, usual[name])
        report.add("in replay, the points that a scan costs", name, 100 * cost)
        report.add(f"{recovery} LRU's usual ratio", name, requests_to_reach(usual["lru"], since))
        report.add(f"{recovery} its own", name, requests_to_reach(usual[name], since))
    report.add(f"{recovery} staged's", "exact counts, reset at the change",
               requests_to_reach(usual["staged"], best_possible(new_keys)))
