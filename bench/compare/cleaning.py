"""What removing expired records and wiping freed memory cost, and how soon they are done."""

import mmap
import pathlib
import time

import servers
from report import Report
from servers import DATA

CLEANER = "leasekv-clean"  # The thread's name.


def cleaner_share(store: servers.Server, report: Report, workload: str) -> float:
    """It shares the worker's core and lock, so this bounds what it takes from the rate."""
    before = store.cpu_ns(CLEANER)
    servers.run(servers.on_client_core(
        ["leasekv-bench", *store.routes["shm"], *DATA, "--noload", workload, report.timed()]))
    return (store.cpu_ns(CLEANER) - before) / 1e7 / report.seconds


def seconds_until_wiped(store: servers.Server, since: float) -> float:
    """Waits until the cleaner rests, and then checks that the records' memory is all but zero."""
    while True:
        before, rests_from = store.cpu_ns(CLEANER), time.monotonic()
        time.sleep(0.25)
        if store.cpu_ns(CLEANER) - before < 1_000_000 and store.stats()["records"] == 0:
            break
    files = pathlib.Path(f"/proc/{store.pid}/fd").iterdir()
    region = next(file for file in files if "memfd:leasekv " in str(file.readlink()))
    with region.open("rb") as file, mmap.mmap(file.fileno(), 0, mmap.MAP_PRIVATE,
                                              mmap.PROT_READ) as memory:
        parts = (memory[start:start + (1 << 20)] for start in range(0, len(memory), 1 << 20))
        if sum(len(part) - part.count(0) for part in parts) > 1000:
            raise SystemExit("the server's memory has not been wiped")
    return rests_from - since


def cleaning(report: Report) -> None:
    share = "the cleaner thread's share of a core, with 1M records of 100 bytes on shm (%)"
    churn = servers.workload(readproportion=0.5, updateproportion=0.25, deleteproportion=0.25)
    with servers.start("leasekv", 256) as store:
        store.load(*DATA)
        store.pin(servers.OTHER_CORE)
        for name, workload in ("YCSB-A", "--workload=a"), ("half of its writes deletes", churn):
            for _ in range(report.rounds):
                report.add(share, name, cleaner_share(store, report, workload))
    report.at_most("the cleaner's share of a core under YCSB-A (%)", report.most(share, "YCSB"), 5)

    delay = "from the end of 1 GiB of records until they are wiped (s)"
    for size in 100_000, 100:
        load = f"--records={(1 << 30) // (size + 76)}", f"--value_size={size}", "--depth=32"
        for cause in "flush", "TTL":
            with servers.start("leasekv", 1536) as store:
                ttl = 10 if cause == "TTL" else 0
                servers.bench(*store.routes["shm"], *load, "--operations=0", f"--ttl={ttl}s")
                ended = time.monotonic() + ttl
                if cause == "flush":
                    servers.run(["leasekv-cli", store.routes["tcp"][0], "flush", "--timeout=60s"])
                    ended = time.monotonic()
                time.sleep(max(ended - time.monotonic(), 0))
                report.add(delay, f"{size:,} bytes, {cause}", seconds_until_wiped(store, ended))
    report.at_most("the longest time until 1 GiB is wiped (s)", report.most(delay, "1"), 2)
