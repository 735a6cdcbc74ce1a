"""The parts for a server with --data_dir. Its files go where TMPDIR says."""

import contextlib
import os
import signal
import tempfile
import time
from collections.abc import Iterator

import servers
from report import Report
from servers import DATA, OTHER_CORE, Server, bench

DISK_MEMORY_MIB = 128


def durable(report: Report) -> None:
    resident_gets(report)
    synced_sets(report)


@contextlib.contextmanager
def store(memory_mib: int, folder: str | None = None) -> Iterator[Server]:
    with tempfile.TemporaryDirectory() as own, servers.start(
            "leasekv", memory_mib,
            flags=[f"--data_dir={folder or own}", f"--disk_memory={DISK_MEMORY_MIB}MiB"]) as server:
        yield server


def resident_gets(report: Report) -> None:
    with servers.start("leasekv", 256) as cache, store(256) as durable_store:
        subjects = {"leasekv cache": cache, "leasekv with --data_dir": durable_store}
        for server in subjects.values():
            server.load(*DATA)
            server.pin(OTHER_CORE)
        for transport in ("shm", "tcp"):
            case = f"YCSB-C of resident records on {transport} (ops/s)"
            warm = ["--preread"] if transport == "shm" else []
            for _ in range(report.rounds):
                for subject, server in subjects.items():
                    result = bench(*server.routes[transport], *DATA, "--noload", *warm,
                                   "--workload=c", report.timed())
                    report.add(case, subject, result["ops_per_sec"])
            report.at_least(f"resident GETs on {transport} over a cache's",
                            report.ratio(case, "leasekv with", "leasekv cache"), 0.95)


def synced_sets(report: Report) -> None:
    always = ["--appendonly", "yes", "--appendfsync", "always"]
    updates = servers.workload(readproportion=0, updateproportion=1, requestdistribution="zipfian")
    with contextlib.ExitStack() as stack:
        stores = [stack.enter_context(store(256)),
                  *(stack.enter_context(servers.start("redis", 1024, unix, flags=always))
                    for unix in (False, True))]
        for server in stores:
            server.load(*DATA)
        for threads, depth in ((1, 64), (64, 1)):
            case = f"synced SETs, {threads} clients with {depth} in flight (ops/s)"
            for _ in range(report.rounds):
                for server in stores:
                    for transport in server.routes:
                        result = bench(*server.routes[transport], *DATA, "--noload", report.timed(),
                                       updates, f"--threads={threads}", f"--depth={depth}",
                                       "--warmup=20000")
                        report.add(case, f"{server.name} {transport}", result["ops_per_sec"])
            for ours, theirs in (("shm", "redis"), ("tcp", "redis tcp"),
                                 ("memcached port", "redis tcp")):
                report.at_least(
                    f"{threads} x {depth} synced SETs on {ours} over the best of {theirs}",
                    report.ratio(case, f"leasekv {ours}", theirs), 1.1)


def beyond_memory(report: Report) -> None:
    """10M records of 100 bytes, whose keys and values are ten times the memory."""
    data, memory_mib = ["--records=10000000", "--value_size=100"], 112
    rate, peak = "YCSB-B with 10M records, depth 32 (ops/s)", "peak resident memory (MiB)"
    start = "from start to the first answer, after kill -9 under load (s)"
    with tempfile.TemporaryDirectory() as folder:
        for turn in range(report.rounds + 1):
            began = time.monotonic()
            with store(memory_mib, folder) as server:
                if turn == 0:
                    server.load(*data, "--timeout=60s")
                else:
                    bench(*server.routes["shm"], *data, "--noload", "--workload=c",
                          "--operations=1", "--timeout=60s")
                    report.add(start, "leasekv", time.monotonic() - began)
                result = bench(*server.routes["shm"], *data, "--noload", "--workload=b", "--verify",
                               "--depth=32", "--warmup=1000000", report.timed())
                report.add(rate, "leasekv shm", result["ops_per_sec"])
                report.add(peak, "leasekv", server.resident_bytes("VmHWM") / 2**20)
                os.kill(server.pid, signal.SIGKILL)
    report.at_most("peak memory over --memory and --disk_memory",
                   max(report.samples[peak]["leasekv"]) / (memory_mib + DISK_MEMORY_MIB), 1)
    report.at_most("seconds to the first answer, at worst",
                   max(report.samples[start]["leasekv"]), 5)
