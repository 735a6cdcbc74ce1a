"""What theory expects of a cache. As a program: LRU's hit ratio for YCSB's distribution.

    theory.py RECORDS CAPACITY
"""

import json
import math
import random
import subprocess
import sys


def che(capacity: float, **keys: float | list[float]) -> dict[str, float]:
    """Che's approximation of LRU: its characteristic time, as `term`, and its `miss_ratio`."""
    case = json.dumps({"model": "optimal_term", "inputs": {"capacity": capacity, **keys}})
    return dict(json.loads(subprocess.check_output(["leasekv-model", "eval"], input=case.encode())))


def ycsb(records: int) -> list[float]:
    """Zipf(0.99) over 10^10 ranks, hashed onto the records. Late ranks are spread evenly."""
    zeta = 26.469028
    weights = [math.pow(rank, -0.99) / zeta for rank in range(1, 20 * records)]
    shares = [(1 - sum(weights)) / records] * records
    hashed = random.Random(1)
    for weight in weights:
        shares[hashed.randrange(records)] += weight
    return shares


if __name__ == "__main__":
    print(1 - che(int(sys.argv[2]), rates=ycsb(int(sys.argv[1])))["miss_ratio"])
