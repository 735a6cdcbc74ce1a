"""What theory expects of a cache. As a program: LRU's hit ratio for YCSB's distribution.

    theory.py RECORDS CAPACITY
"""

import math
import random
import sys


def zipf(records: int, alpha: float) -> list[float]:
    weights = [math.pow(rank, -alpha) for rank in range(1, records + 1)]
    total = sum(weights)
    return [weight / total for weight in weights]


def requests_to_see(shares: list[float], distinct: float) -> float:
    """The root n of sum(1 - exp(-p n)) = distinct. The sum is concave, so Newton climbs to it."""
    requests = distinct
    while True:
        unseen = [math.exp(-share * requests) for share in shares]
        shortfall = distinct - (len(shares) - sum(unseen))
        if shortfall < 0.01:
            return requests
        requests += shortfall / sum(share * chance for share, chance in zip(shares, unseen))


def lru_miss_ratio(shares: list[float], capacity: float) -> float:
    """Che's approximation."""
    requests = requests_to_see(shares, capacity)
    return sum(share * math.exp(-share * requests) for share in shares)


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
    print(1 - lru_miss_ratio(ycsb(int(sys.argv[1])), int(sys.argv[2])))
