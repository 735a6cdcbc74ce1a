"""What theory expects of a cache."""

import json
import math
import random
import subprocess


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
