"""The parts about large values."""

import itertools
import subprocess
import time

import servers
from report import Report
from servers import OTHER_CORE, PLACEMENTS, bench


def gibibyte_of(mib: int) -> list[str]:
    return [f"--records={1024 // mib}", f"--value_size={mib}MiB", "--in_place",
            "--distribution=uniform"]


def large(report: Report) -> None:
    for mib in (1, 32):
        transfers(report, mib)
        first_fill(report, mib)


def transfers(report: Report, mib: int) -> None:
    get, put = (f"{verb}, {mib} MiB values (MiB/s)" for verb in ("get", "put"))
    cases = {get: "--workload=c", put: servers.workload(readproportion=0, updateproportion=1)}
    with servers.start("leasekv", 1536) as store:
        store.load(*gibibyte_of(mib))
        for _, (case, workload) in itertools.product(range(report.rounds), cases.items()):
            flags = [*gibibyte_of(mib), workload, report.timed()]
            for place, core in PLACEMENTS.items():
                store.pin(core)
                for transport, warm in (("shm", "--preread"), ("tcp", "--nopreread")):
                    result = bench(*store.routes[transport], "--noload", *flags, warm)
                    report.add(case, f"leasekv {transport}, {place}", mib * result["ops_per_sec"])
                report.add(case, f"iperf3, {place}", iperf(core))
            result = bench("--target=memcpy", *flags, "--preread")
            report.add(case, "memcpy", mib * result["ops_per_sec"])
    for case in cases:
        name = case.removesuffix(" (MiB/s)")
        report.at_least(f"{name}: shm over memcpy", report.ratio(case, "leasekv shm", "memcpy"),
                        0.65 if case == get else 0.7)
        report.at_least(f"{name}: tcp over iperf3", report.ratio(case, "leasekv tcp", "iperf3"),
                        0.8)


def iperf(core: int) -> float:
    """The MiB a second of one stream on loopback, with iperf3's default settings."""
    port = f"--port={servers.free_port()}"
    listen = ["taskset", "-c", str(core), "iperf3", "--server", "--bind=127.0.0.1", port,
              "--one-off", "--forceflush"]
    with subprocess.Popen(listen, stdout=subprocess.PIPE) as server:
        try:
            assert server.stdout is not None
            server.stdout.readline()  # It prints this once it listens.
            result = servers.run_json(servers.on_client_core(
                ["iperf3", "--client=127.0.0.1", port, "--bytes=2G", "--json"]))
        finally:
            server.kill()
    return float(result["end"]["sum_received"]["bits_per_second"]) / 8 / 2**20


def first_fill(report: Report, mib: int) -> None:
    """Each fill inserts 1 GiB into an empty server. The threads may run on any core."""
    case = f"filling a server with values of {mib} MiB, on shm (MiB/s)"
    inserts = servers.workload(readproportion=0, updateproportion=0, insertproportion=1)
    for _ in range(report.rounds):
        with servers.start("leasekv", 1536) as store:
            for subject in ("leasekv, first", "leasekv, later"):
                result = servers.bench_with_misses(*store.routes["shm"], *gibibyte_of(mib), inserts,
                                                   "--noload", f"--operations={1024 // mib}")
                report.add(case, subject, mib * result["ops_per_sec"])
                servers.run(["leasekv-cli", store.routes["tcp"][0], "flush"])
                time.sleep(1)  # The server wipes what it has freed.
    report.at_least(f"{mib} MiB values: the first fill over a later one",
                    report.ratio(case, "leasekv, first", "leasekv, later"), 0.7)


def mixed(report: Report) -> None:
    """A cache of 1 GiB is full of small records, and a second client adds 64 MiB values to it.

    That client runs on the server's core, but only while the server is idle. So on a host with two
    cores it delays the first client only through the server.
    """
    small = ["--value_size=100", "--workload=a", "--records=100000", "--noload", "--rate=10000",
             "--duration=2s", "--json"]
    inserts = servers.workload(readproportion=0, updateproportion=0, insertproportion=1)
    for transport in ("shm", "tcp"):
        case = f"YCSB-A at 10,000 ops/s in open loop on {transport}: p99.9 (us)"
        for _ in range(report.rounds):
            with servers.start("leasekv", 1024) as store:
                store.pin(OTHER_CORE)
                store.load("--records=6000000", "--value_size=100", "--depth=32")
                client = servers.on_client_core(["leasekv-bench", *store.routes[transport], *small])
                servers.run(client)  # Brings its keys back.
                report.add(case, "leasekv, alone", servers.run_json(client)["p999_us"])
                writer = ["chrt", "--idle", "0", "taskset", "-c", str(OTHER_CORE), "leasekv-bench",
                          *store.routes["shm"], inserts, "--records=7000000", "--noload",
                          "--value_size=64MiB", "--in_place", "--rate=4", "--operations=11"]
                with subprocess.Popen(writer, stdout=subprocess.DEVNULL) as writing:
                    time.sleep(0.6)  # Its start is not measured, when it touches its own memory.
                    report.add(case, "leasekv, beside", servers.run_json(client)["p999_us"])
                if writing.returncode != 0:
                    raise SystemExit("a large write failed")
        report.at_most(f"{transport}: p99.9 beside large writes, over that alone",
                       report.ratio(case, "leasekv, beside", "leasekv, alone"), 3)
