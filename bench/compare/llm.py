"""KV pages through the SGLang connector, beside memcpy and beside redis-py with Redis."""

import ctypes
import importlib
import itertools
import json
import pathlib
import sys
import time
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import servers
from report import Report

PAGES = 128
PIECE_BYTES = 1 << 20  # A page is a K piece and a V piece.
MEMORY_MIB = 1024
BATCH_MIB = 2 * PAGES * PIECE_BYTES >> 20
CASES = {verb: f"{verb}, {PAGES} pages of 2 MiB (MiB/s)" for verb in ("get", "put")}
REDIS_DEPTHS = (1, 16)
Transfer = Callable[[list[str]], bool]


def llm(report: Report) -> None:
    def sample(subject: str, *arguments: str) -> None:
        command = servers.python_command(pathlib.Path(__file__).name, str(report.seconds),
                                         *arguments)
        for verb, rate in servers.run_json(servers.on_client_core(command)).items():
            report.add(CASES[verb], subject, rate)

    with servers.start("leasekv", MEMORY_MIB) as ours, servers.start("redis", MEMORY_MIB) as redis:
        for _ in range(report.rounds):
            sample("memcpy", "memcpy")
            for place, core in servers.PLACEMENTS.items():
                ours.pin(core)
                redis.pin(core)
                for transport in ("shm", "tcp"):
                    sample(f"leasekv {transport}, {place}", "leasekv", ours.address(), transport)
                for depth in REDIS_DEPTHS:
                    sample(f"redis-py tcp, {depth} at a time, {place}", "redis", redis.address(),
                           str(depth))
    for verb, case in CASES.items():
        report.at_least(f"{verb}: shm over memcpy", report.ratio(case, "leasekv shm", "memcpy"),
                        0.8 if verb == "get" else 0.6)
        report.at_least(f"{verb}: tcp over redis-py",
                        report.ratio(case, "leasekv tcp", "redis-py"), 3)


class Pool:
    """SGLang's host pool in the layout page_first, with one token to a page."""

    dtype, layout, page_size = "bfloat16", "page_first", 1

    def __init__(self) -> None:
        numpy = importlib.import_module("numpy")
        words = numpy.arange(2 * PAGES * PIECE_BYTES // 8, dtype=numpy.uint64)
        self.kv_buffer: Any = words.view(numpy.uint8).reshape(2, PAGES, PIECE_BYTES)

    def get_page_buffer_meta(self, indices: Sequence[int]) -> tuple[list[int], list[int]]:
        base = self.kv_buffer.ctypes.data
        addresses = [base + (half * PAGES + page) * PIECE_BYTES
                     for page in indices for half in (0, 1)]
        return addresses, [PIECE_BYTES] * len(addresses)


def with_leasekv(pool: Pool, address: str, transport: str) -> tuple[Transfer, Transfer]:
    storage = importlib.import_module("leasekv.integrations.sglang").Storage(SimpleNamespace(
        model_name="bench", is_mla_model=False, tp_rank=0, tp_size=1, pp_rank=0, pp_size=1,
        attn_cp_rank=0, attn_cp_size=1,
        extra_config={"interface_v1": 1, "leasekv": {"address": address, "transport": transport}}))
    storage.register_mem_pool_host(pool)
    storage.clear()
    return (lambda keys: all(storage.batch_get_v1(keys, range(PAGES))),
            lambda keys: all(storage.batch_set_v1(keys, range(PAGES))))


def with_redis(pool: Pool, address: str, depth: str) -> tuple[Transfer, Transfer]:
    """One page is one value here too, so that no eviction leaves half of it."""
    client = importlib.import_module("redis").from_url(f"redis://{address}",
                                                       socket_read_size=PIECE_BYTES)
    client.flushall()
    pages = [(k.data, v.data) for k, v in zip(*pool.kv_buffer)]
    groups = [slice(first, first + int(depth)) for first in range(0, PAGES, int(depth))]

    def get(keys: list[str]) -> bool:
        for group in groups:
            for (k, v), value in zip(pages[group], client.mget(keys[group])):
                if value is None:
                    return False
                k[:], v[:] = memoryview(value)[:PIECE_BYTES], memoryview(value)[PIECE_BYTES:]
        return True

    def put(keys: list[str]) -> bool:
        return all(client.mset(dict(zip(keys[group], map(b"".join, pages[group]))))
                   for group in groups)

    return get, put


def with_memcpy(pool: Pool) -> tuple[Transfer, Transfer]:
    def copy(source: Pool, target: Pool) -> bool:
        sources, sizes = source.get_page_buffer_meta(range(PAGES))
        targets, _ = target.get_page_buffer_meta(range(PAGES))
        return all(map(ctypes.memmove, targets, sources, sizes))

    store = Pool()
    return lambda _: copy(store, pool), lambda _: copy(pool, store)


def rate_of(transfer: Callable[[], bool], seconds: float) -> float:
    """In MiB a second. It makes at least one batch."""
    batches = 0
    start = time.perf_counter()
    while batches == 0 or time.perf_counter() - start < seconds:
        if not transfer():
            raise SystemExit("a page was refused or lost")
        batches += 1
    return batches * BATCH_MIB / (time.perf_counter() - start)


def measure(seconds: float, subject: str, *arguments: str) -> dict[str, float]:
    """Gets read one prompt again and again. Puts write new ones to a full store, which evicts."""
    ways: dict[str, Callable[..., tuple[Transfer, Transfer]]] = {
        "leasekv": with_leasekv, "redis": with_redis, "memcpy": with_memcpy}
    pool = Pool()
    get, put = ways[subject](pool, *arguments)
    prompts = ([f"{prompt:032x}{page:032x}" for page in range(PAGES)]
               for prompt in itertools.count())
    first = next(prompts)
    put(first)
    pool.kv_buffer.fill(0)
    if not get(first) or (pool.kv_buffer != Pool().kv_buffer).any():
        raise SystemExit("the pages did not come back as they were")
    get_rate = rate_of(lambda: get(first), seconds)
    for _ in range(MEMORY_MIB // BATCH_MIB):
        put(next(prompts))
    return {"get": get_rate, "put": rate_of(lambda: put(next(prompts)), seconds)}


if __name__ == "__main__":
    print(json.dumps(measure(float(sys.argv[1]), *sys.argv[2:])))
