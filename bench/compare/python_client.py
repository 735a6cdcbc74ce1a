"""The Python package beside pymemcache."""

import importlib
import itertools
import os
import pathlib
import random
import sys
import time
from collections.abc import Callable

import servers
from report import Report

RECORDS = 100_000
DEBIAN_PYTHON = "/usr/bin/python3"  # It has pymemcache, and the package is built for it.


def python(report: Report) -> None:
    case = f"GETs of {RECORDS:,} keys of 100 bytes from Python, uniform (ops/s)"
    package = f"PYTHONPATH={os.environ['BUILD_DIR']}/python"
    with servers.start("leasekv", 256) as ours, servers.start("memcached", 256) as theirs:
        clients = {"leasekv shm": ours, "pymemcache and memcached tcp": theirs}
        for _, (name, store), (place, core) in itertools.product(
                range(report.rounds), clients.items(), servers.PLACEMENTS.items()):
            store.pin(core)
            address = store.routes["tcp"][0].removeprefix("--server=")
            command = ["env", package, DEBIAN_PYTHON, "-B", str(pathlib.Path(__file__).resolve()),
                       store.name, address, str(report.seconds)]
            rate = float(servers.run(servers.on_client_core(command)))
            report.add(case, f"{name}, {place}", rate)
    report.at_least("a GET on shm over pymemcache's",
                    report.most(case, "leasekv") / report.most(case, "pymemcache"), 20)


def load(store: str, address: str, items: dict[str, bytes]) -> Callable[[str], bytes | None]:
    """Returns the client's own `get`."""
    if store == "leasekv":
        client = importlib.import_module("leasekv").Client(address, transport="shm")
    else:
        client = importlib.import_module("pymemcache").Client(address, no_delay=True)
    client.set_many(items)
    get: Callable[[str], bytes | None] = client.get
    return get


def measure(store: str, address: str, seconds: float) -> float:
    keys = [f"user{number:019}" for number in range(RECORDS)]
    get = load(store, address, dict.fromkeys(keys, bytes(100)))
    random.Random(1).shuffle(keys)
    get(keys[0])  # Waits for the load to be stored.
    done = 0
    start = time.perf_counter()
    while time.perf_counter() - start < seconds:
        for key in keys[done % RECORDS:done % RECORDS + 1000]:
            if get(key) is None:
                raise SystemExit(f"{store} lost {key}")
        done += 1000
    return done / (time.perf_counter() - start)


if __name__ == "__main__":
    print(measure(sys.argv[1], sys.argv[2], float(sys.argv[3])))
