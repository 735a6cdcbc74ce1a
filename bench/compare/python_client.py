"""The Python package beside pymemcache, and its asyncio client beside redis.asyncio."""

import asyncio
import importlib
import itertools
import json
import os
import pathlib
import random
import sys
import time
from collections.abc import Callable

import servers
from report import Report

RECORDS = 100_000
TASKS = 1000
ROWS = 512
DEBIAN_PYTHON = "/usr/bin/python3"  # It has the other clients, and the package is built for it.


def python(report: Report) -> None:
    case = f"GETs of {RECORDS:,} keys of 100 bytes from Python, uniform (ops/s)"
    sample(report, case, "blocking", "leasekv shm", "memcached", "pymemcache and memcached tcp")
    report.at_least("a GET on shm over pymemcache's",
                    report.most(case, "leasekv") / report.most(case, "pymemcache"), 20)
    case = f"{TASKS:,} asyncio tasks, half GETs and half SETs of 100 bytes, uniform (ops/s)"
    sample(report, case, "asyncio", "leasekv tcp", "redis", "redis.asyncio and Redis tcp")
    report.at_least(f"{TASKS:,} asyncio tasks on tcp over redis.asyncio's",
                    report.most(case, "leasekv") / report.most(case, "redis.asyncio"), 3)
    rows(report)


def rows(report: Report) -> None:
    case = f"{ROWS} rows of {ROWS} bytes into an array, on shm (us)"
    with servers.start("leasekv", 256) as store:
        command = servers.python_command(pathlib.Path(__file__).name, "rows", store.name,
                                         store.address(), str(report.seconds))
        for _ in range(report.rounds):
            for subject, time_us in servers.run_json(servers.on_client_core(command)).items():
                report.add(case, subject, time_us)
    for way in ("get_rows_into", "get_many_into"):
        report.at_most(f"{way}: time over get_many and a join",
                       report.ratio(case, way, "get_many and"), 0.7)


def sample(report: Report, case: str, api: str, our_name: str, peer: str, their_name: str) -> None:
    package = f"PYTHONPATH={os.environ['BUILD_DIR']}/python"
    with servers.start("leasekv", 256) as ours, servers.start(peer, 256) as theirs:
        clients = {our_name: ours, their_name: theirs}
        for _, (name, store), (place, core) in itertools.product(
                range(report.rounds), clients.items(), servers.PLACEMENTS.items()):
            store.pin(core)
            address = store.routes["tcp"][0].removeprefix("--server=")
            command = ["env", package, DEBIAN_PYTHON, "-B", str(pathlib.Path(__file__).resolve()),
                       api, store.name, address, str(report.seconds)]
            rate = float(servers.run(servers.on_client_core(command)))
            report.add(case, f"{name}, {place}", rate)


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


def measure_get_many(address: str, seconds: float) -> float:
    """The keys a second that pymemcache fetches, in gets of 100."""
    client = importlib.import_module("pymemcache").Client(address, no_delay=True)
    keys = [f"many{number:019}" for number in range(100)]
    client.set_many(dict.fromkeys(keys, bytes(100)), noreply=False)
    done = 0
    start = time.perf_counter()
    while time.perf_counter() - start < seconds:
        done += len(client.get_many(keys))
    return done / (time.perf_counter() - start)


def measure_rows(address: str, seconds: float) -> dict[str, float]:
    """Each call has keys that were just made, and records that are seldom in the CPU's cache."""
    numpy = importlib.import_module("numpy")
    client = importlib.import_module("leasekv").Client(address, transport="shm")
    order = random.Random(1).sample(range(RECORDS), RECORDS)
    client.set_many({f"user{number:019}": bytes(ROWS) for number in order})
    random.Random(2).shuffle(order)
    batches = [order[first:first + ROWS] for first in range(0, RECORDS - ROWS, ROWS)]
    array = numpy.empty((ROWS, ROWS), numpy.uint8)
    places = [(row.ctypes.data, ROWS) for row in array]
    ways: dict[str, Callable[[list[str]], object]] = {
        "get_many and a join": lambda batch: numpy.frombuffer(b"".join(client.get_many(batch)),
                                                              numpy.uint8),
        "get_rows_into": lambda batch: client.get_rows_into(batch, array),
        "get_many_into, with (address, length)":
            lambda batch: client.get_many_into(zip(batch, places))}
    spent = dict.fromkeys(ways, 0.0)
    calls = 0
    while sum(spent.values()) < seconds:
        for name, fetch in ways.items():
            for numbers in batches:
                batch = [f"user{number:019}" for number in numbers]
                start = time.perf_counter()
                fetch(batch)
                spent[name] += time.perf_counter() - start
        calls += len(batches)
    return {name: 1e6 * total / calls for name, total in spent.items()}


async def measure_tasks(store: str, address: str, seconds: float) -> float:
    """The tasks share one client with default settings. Each awaits one call at a time."""
    keys = [f"user{number:019}" for number in range(RECORDS)]
    value = bytes(100)
    if store == "leasekv":
        client = importlib.import_module("leasekv").AsyncClient(address, transport="tcp")
        await client.set_many(dict.fromkeys(keys, value))
    else:
        client = importlib.import_module("redis.asyncio").from_url(f"redis://{address}")
        await client.mset(dict.fromkeys(keys, value))
    random.Random(1).shuffle(keys)
    next_key = itertools.cycle(keys).__next__

    async def work(end: float) -> int:
        for done in itertools.count(2, 2):
            if await client.get(next_key()) != value:
                raise SystemExit(f"{store} lost a key")
            await client.set(next_key(), value)
            if time.perf_counter() >= end:
                break
        return done

    await asyncio.gather(*(work(0) for _ in range(TASKS)))  # Opens the connections.
    start = time.perf_counter()
    counts: list[int] = await asyncio.gather(*(work(start + seconds) for _ in range(TASKS)))
    return sum(counts) / (time.perf_counter() - start)


if __name__ == "__main__":
    task = sys.argv[2], sys.argv[3], float(sys.argv[4])
    if sys.argv[1] == "rows":
        print(json.dumps(measure_rows(*task[1:])))
    elif sys.argv[1] == "get_many":
        print(measure_get_many(*task[1:]))
    else:
        print(asyncio.run(measure_tasks(*task)) if sys.argv[1] == "asyncio" else measure(*task))
