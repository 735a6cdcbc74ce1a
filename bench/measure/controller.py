"""Sets a live server's lease term and miss ratio beside theory's, for Zipf traffic.

Takes the exponent as its argument. Each line of stdin is one phase, as JSON: `run` from
leasekv-bench, and `stats`, a list of samples from leasekv-cli taken during that run.
"""

import json
import statistics
import sys
from typing import Any

from theory import che


def row(run: dict[str, Any], samples: list[dict[str, float]], alpha: float) -> str:
    def median(name: str) -> float:
        return statistics.median(sample[name] for sample in samples)

    rate = run["ops_per_sec"]
    keys = {"records": run["records"], "alpha": alpha, "rate": rate}
    held = median("records")
    record_bytes = median("used_bytes") / held
    root = che(median("target_leased_bytes") / record_bytes, **keys)["term"]
    term = median("lease_term_s")
    miss = 100 * (1 - run["hit_ratio"])
    lru = 100 * che(held, **keys)["miss_ratio"]
    # A client that fell behind and caught up has the right mean rate, but not a steady one.
    steady = run["p99_us"] / 1e6 < root / 10
    note = "" if steady else "  void: the client fell behind; use a quieter machine"
    return (f"{rate:9.0f} {term:8.3f} {root:9.3f} {term / root - 1:+7.1%} {held:9.0f}"
            f" {miss:7.2f} {lru:7.2f} {miss - lru:+7.2f}{note}")


def main() -> None:
    print("    ops/s    T (s)  root (s)   error   records  miss %   LRU %  points")
    for line in sys.stdin:
        phase = json.loads(line)
        print(row(phase["run"], phase["stats"], float(sys.argv[1])))
    print("  T is the median of a sample a second; the root is of F(rate, T) = k (target: 10%).")
    print("  LRU is Che's approximation at the same number of records (target: 1 point).")


if __name__ == "__main__":
    main()
