"""What a restart with --state_dir costs: time, memory, records and hits."""

import contextlib
import json
import pathlib
import re
import socket
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator
from typing import Any

import cluster
import servers
from report import Report

GAP = "longest time without an answer to a write, with records of 100 bytes (s)"
PEAK = "peak memory over --memory"
KEPT = "share of the records that are back"


@contextlib.contextmanager
def with_state(memory_mib: int, *flags: str) -> Iterator[tuple[servers.Server, pathlib.Path]]:
    """Also yields its flag file, which a restart reads again."""
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        more = pathlib.Path(folder, "flags")
        more.write_text("")
        own = [f"--state_dir={folder}", "--max_downtime=5m", *flags, f"--flagfile={more}"]
        with servers.start("leasekv", memory_mib, flags=own) as store:
            yield store, more


def kib(path: str, field: str) -> int:
    return int(re.findall(field + r":\s*(\d+)", pathlib.Path(path).read_text())[0])


def measure_restart(store: servers.Server, shared_kib_before: int) -> tuple[float, int]:
    """Returns the longest gap between answers, and the most bytes of heap and shared memory."""
    port = int(store.address("memcached port").split(":")[1])
    answers: list[float] = []
    peaks: list[int] = []
    done = threading.Event()

    def write() -> None:
        while not done.is_set():
            with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)) as to:
                to.sendall(b"delete probe\r\n")
                if to.recv(100):
                    answers.append(time.monotonic())
            time.sleep(0.002)

    def watch() -> None:
        while not done.wait(0.005):
            peaks.append(kib("/proc/meminfo", "Shmem") - shared_kib_before
                         + kib(f"/proc/{store.pid}/status", "RssAnon"))

    threads = [threading.Thread(target=work) for work in (write, watch)]
    for thread in threads:
        thread.start()
    time.sleep(0.1)
    try:
        servers.run(["leasekv-cli", store.routes["tcp"][0], "restart"])
        time.sleep(0.1)
    finally:
        done.set()
        for thread in threads:
            thread.join()
    return max(after - before for before, after in zip(answers, answers[1:])), 1024 * max(peaks)


def time_and_memory(report: Report) -> None:
    for gib in 1, 4:
        shared_kib_before = kib("/proc/meminfo", "Shmem")
        with with_state(1024 * gib, "--threads=2") as (store, flags):
            servers.bench_with_misses(*store.routes["shm"], f"--records={6_000_000 * gib}",
                                      "--value_size=100", "--depth=32", "--operations=0")
            time.sleep(2)
            for settings in ["same settings"] * report.rounds + ["moved"]:
                flags.write_text("--policy=lease" if settings == "moved" else "")
                before = store.stats()["records"]
                gap, peak = measure_restart(store, shared_kib_before)
                subject = f"{settings}, {gib} GiB"
                report.add(GAP, subject, gap)
                report.add(PEAK, subject, peak / (gib << 30))
                report.add(KEPT, subject, store.stats()["records"] / before)
    report.at_least("records back, with the same settings", report.least(KEPT, "same"), 1)
    report.at_most("time without service, 4 GiB (s)", report.most(GAP, "same settings, 4"), 2)
    report.at_most("the same over 1 GiB's",
                   report.ratio(GAP, "same settings, 4", "same settings, 1"), 4)
    report.at_most("peak memory over --memory", report.most(PEAK, "same"), 1.15)


def hit_ratio_lost(report: Report, name: str, route: list[str], server_flag: str) -> None:
    """YCSB-B on thrice the memory. The bench fails if a call fails or a value is wrong.

    It cannot reconnect to a memcached port, so there the restart comes between two runs.
    """
    load = [*route, "--records=600000", "--value_size=100", "--workload=b", "--verify",
            "--depth=16"]
    servers.bench_with_misses(*load, "--operations=2000000")
    command = ["leasekv-bench", "--json", *load, "--noload", "--operations=600000", "--rate=200000"]
    restart = ["leasekv-cli", server_flag, "restart"]
    case = f"YCSB-B's hit ratio, {name}"
    for _ in range(report.rounds):
        report.add(case, "without", servers.run_json(command)["hit_ratio"])
        if name == "memcached port":
            servers.run(restart)
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as bench:
            time.sleep(0.3)
            if name != "memcached port":
                servers.run(restart)
            output = bench.communicate()[0]
        if bench.returncode != 0:
            raise SystemExit(f"{' '.join(command)} failed:\n{output}")
        result: dict[str, Any] = json.loads(output)
        report.add(case, "across a restart", result["hit_ratio"])
    report.at_most(f"points of hit ratio lost, {name}",
                   100 * (report.most(case, "without") - report.most(case, "across")),
                   2 if "members" in name else 1)


def restart(report: Report) -> None:
    time_and_memory(report)
    for transport in "shm", "tcp", "memcached port":
        with with_state(32) as (store, _):
            hit_ratio_lost(report, transport, store.routes[transport], store.routes["tcp"][0])
    with cluster.etcd() as endpoint, cluster.Cluster(endpoint, "restart") as three:
        for _ in range(3):
            member, _flags = three.enter_context(with_state(11, *three.flags))
            while member.stats()["shards"] == 0 or three.status()["moves"]:
                time.sleep(0.1)
        hit_ratio_lost(report, "three members in turn", [three.address], three.address)
