"""Each limit, at a tenth and in full, and then past it. The jobs are in limit_jobs.py."""

import contextlib
import resource
from collections.abc import Iterator
from typing import Any

import servers
from report import Report

# On the server's private memory, as docs/operations.md states it. What --memory maps is shared.
HEAP_CAP = 128 << 20
HEAP_CAP_PER_CONNECTION = 256 << 10
SECONDS_CAP = 60

GROWING = {"key_bytes": 100, "value_bytes": (1 << 30) // 10, "batch_keys": 100_000,
           "connections": 400, "requests_in_flight": 100_000, "lease_holders": 200,
           "waiting_connections": 400}
REFUSED = {"long_key": 10_240, "long_value": 2 << 30, "one_connection_more": 4096,
           "replies_never_read": 1 << 30, "no_hello": 1000}
CONNECTIONS_EACH = {"connections": 1, "lease_holders": 2, "waiting_connections": 1,
                    "one_connection_more": 1, "no_hello": 1}
WITH_LONG_LEASES = {"lease_holders", "waiting_connections"}


@contextlib.contextmanager
def capped_server(job: str, size: int) -> Iterator[servers.Server]:
    flags = ["--max_read_lease=60s", "--read_lease_term=60s"] if job in WITH_LONG_LEASES else []
    cap = HEAP_CAP + HEAP_CAP_PER_CONNECTION * size * CONNECTIONS_EACH.get(job, 0)
    with servers.start("leasekv", 1280, flags=flags) as store:
        resource.prlimit(store.pid, resource.RLIMIT_DATA, (cap, cap))
        store.load("--records=1")
        yield store
        store.stats()  # It must have survived.


def run(job: str, size: int) -> dict[str, Any]:
    """Gives its seconds, and by how much the client's and the server's memory have peaked."""
    with capped_server(job, size) as store:
        before = store.resident_bytes()
        command = servers.python_command("limit_jobs.py", job, store.address(), str(size))
        outcome = servers.run_json(["timeout", str(SECONDS_CAP), *command])
        return outcome | {"server_bytes": store.resident_bytes("VmHWM") - before}


def record(report: Report, job: str, size: int) -> None:
    outcome = run(job, size)
    subject = f"leasekv, {size:,}"
    report.add(f"{job}: ms", subject, 1000 * outcome["seconds"])
    for side in ("server", "client"):
        report.add(f"{job}: {side} MiB", subject, outcome[f"{side}_bytes"] / (1 << 20))


def limits(report: Report) -> None:
    for job, size in GROWING.items():
        for _ in range(report.rounds):
            record(report, job, size)
            record(report, job, 10 * size)
        for figure in ("ms", "server MiB", "client MiB"):
            tenth, whole = report.medians(f"{job}: {figure}", "leasekv").values()
            # Memory comes in huge pages.
            floor = 0 if figure == "ms" else 2
            report.at_most(f"{job}: {figure} at ten times the size", whole / max(tenth, floor), 10)
    for job, size in REFUSED.items():
        for _ in range(report.rounds):
            record(report, job, size)
