"""Loads whose writes come before their reads, and whose misses are final, beside memcached."""

import importlib
import itertools
import sys
import time
from collections.abc import Iterator

import servers
from report import Report

MEMORY_MIB = 24
VALUE = bytes(512)
ROOM = int(0.93 * (MEMORY_MIB << 20) / 576)  # Records that either store holds, roughly.
LOADS = {"logins": "2,000 logins a second with a TTL of 5 s, read at 0.1 s and 3 s",
         "0.2": "each key read once, after 20% of the memory is written",
         "0.8": "each key read once, after 80% of the memory is written",
         "tables": "version 3 of a table that takes 45% of the memory"}


def write_first(report: Report) -> None:
    """One round is enough, since these are counts."""
    subjects = [("leasekv", route) for route in ("shm", "tcp", "memcached port")]
    for (load, title), (name, route) in itertools.product(
            LOADS.items(), [*subjects, ("memcached", "tcp")]):
        with servers.start(name, MEMORY_MIB, lean=True) as store:
            native = name == "leasekv" and route != "memcached port"
            command = servers.python_command("write_first.py", load, store.address(route),
                                             route if native else "memcached")
            report.add(f"{title} (hit ratio)", f"{name} {route}", float(servers.run(command)))
    for title in LOADS.values():
        case = f"{title} (hit ratio)"
        report.at_least(f"{title}: our lowest hit ratio less memcached's",
                        report.least(case, "leasekv") - report.most(case, "memcached"), -0.02)


class Store:
    """The calls of either client."""

    def __init__(self, address: str, transport: str) -> None:
        self.native = transport != "memcached"
        if self.native:
            self.client = importlib.import_module("leasekv").Client(address, transport=transport)
        else:
            self.client = importlib.import_module("pymemcache").Client(address, no_delay=True)

    def set(self, key: str, ttl: int = 0) -> None:
        if self.native:
            self.client.set(key, VALUE, ttl=ttl)
        else:
            self.client.set(key, VALUE, expire=ttl)

    def has(self, key: str) -> bool:
        return self.client.get(key) is not None


def logins(store: Store) -> Iterator[bool]:
    """The first ones have no TTL, and fill the cache."""
    for number in range(2 * ROOM):
        store.set(f"old{number}")
    start = time.monotonic()
    for number in range(20_000):
        time.sleep(max(start + number / 2000 - time.monotonic(), 0))
        store.set(f"login{number}", ttl=5)
        for earlier in number - 200, number - 6000:
            if earlier >= 0:
                yield store.has(f"login{earlier}")


def stream(store: Store, lag: int) -> Iterator[bool]:
    """Only the third turnover counts."""
    for number in range(3 * ROOM):
        store.set(f"key{number}")
        hit = number >= lag and store.has(f"key{number - lag}")
        if number >= 2 * ROOM:
            yield hit


def tables(store: Store) -> Iterator[bool]:
    for version in 1, 2, 3:
        rows = [f"v{version}/{row}" for row in range(int(0.45 * ROOM))]
        for row in rows:
            store.set(row)
        hits = [store.has(row) for row in 3 * rows]
    yield from hits


def hit_ratio(load: str, store: Store) -> float:
    if load == "logins":
        hits = list(logins(store))
    else:
        hits = list(tables(store) if load == "tables" else stream(store, int(float(load) * ROOM)))
    return sum(hits) / len(hits)


if __name__ == "__main__":
    print(hit_ratio(sys.argv[1], Store(sys.argv[2], sys.argv[3])))
