"""The parts that set leasekv beside other stores."""

import contextlib
import csv
import itertools
import secrets
import socket
import tempfile
from collections.abc import Iterator

import servers
from report import Report
from servers import DATA, PLACEMENTS, Server, bench

MEMORY_MIB = 256
TIGHT_MEMORY_MIB = 184  # The least in which memcached holds the data.


@contextlib.contextmanager
def loaded_stores() -> Iterator[list[Server]]:
    with contextlib.ExitStack() as stack:
        wanted = [("leasekv", False), *itertools.product(servers.peers(), (False, True))]
        stores = [stack.enter_context(servers.start(name, MEMORY_MIB, unix))
                  for name, unix in wanted]
        for store in stores:
            store.load(*DATA)
        yield stores


def setups(stores: list[Server]) -> Iterator[tuple[str, Server, list[str]]]:
    """Every store, by every transport, on each core in turn."""
    for store in stores:
        for (transport, route), (place, core) in itertools.product(
                store.routes.items(), PLACEMENTS.items()):
            store.pin(core)
            # A client on shm remembers where records are; the others have nothing to warm.
            warm = ["--preread"] if transport == "shm" else []
            yield f"{store.name} {transport}, {place}", store, [*route, *DATA, "--noload", *warm]


def ycsb(report: Report) -> None:
    mixes = {(mix, depth): f"YCSB-{mix.upper()}, depth {depth} (ops/s)"
             for mix in "ca" for depth in (1, 32)}
    cpu = "server CPU per GET, YCSB-C (ns)"
    with loaded_stores() as stores:
        for _ in range(report.rounds):
            for (mix, depth), case in mixes.items():
                flags = [f"--workload={mix}", f"--depth={depth}", report.timed()]
                for subject, store, route in setups(stores):
                    before = store.cpu_ns()
                    result = bench(*route, *flags)
                    report.add(case, subject, result["ops_per_sec"])
                    if (mix, depth) == ("c", 1):
                        report.add(cpu, subject, (store.cpu_ns() - before) / result["operations"])
                if (mix, depth) == ("c", 1):
                    floor = bench("--target=floor", *DATA, "--preread", *flags)
                    report.add(case, "floor", floor["ops_per_sec"])

    single = report.most(mixes["c", 1], "leasekv shm")
    report.at_most("shm, time per GET over the floor's",
                   report.ratio(mixes["c", 1], "floor", "leasekv shm"), 1.2)
    report.at_least("shm, batches of 32 over single GETs",
                    report.most(mixes["c", 32], "leasekv shm") / single, 4)
    for case, target in zip(mixes.values(), (32, 12, 16, 5)):
        name = case.removesuffix(" (ops/s)")
        report.at_least(f"{name}: shm over the best peer", report.most(case, "leasekv shm")
                        / report.most(case, *servers.peers()), target)
        report.at_least(f"{name}: tcp over the best peer on tcp", report.most(case, "leasekv tcp")
                        / report.most(case, *(f"{peer} tcp" for peer in servers.peers())), 1)
        report.at_least(f"{name}: our memcached port over memcached on tcp",
                        report.ratio(case, "leasekv memcached", "memcached tcp"), 1)
    report.at_most("server CPU per GET on shm over memcached's",
                   report.most(cpu, "leasekv shm") / report.least(cpu, "memcached"), 0.01)


def memory(report: Report) -> None:
    roomy, tight = (f"resident memory when given {mib} MiB (MiB)"
                    for mib in (MEMORY_MIB, TIGHT_MEMORY_MIB))
    tiny = f"records of a 10-byte key and a 10-byte value that {MEMORY_MIB} MiB hold"
    for name in ["leasekv", *servers.peers()]:
        with servers.start(name, MEMORY_MIB, lean=True) as store:
            store.load(*DATA)
            report.add(roomy, name, store.resident_bytes() / 2**20)
    for name in ("leasekv", "memcached"):
        with servers.start(name, TIGHT_MEMORY_MIB, lean=True) as store:
            store.load(*DATA)
            report.add(tight, name, store.resident_bytes() / 2**20)
            route = next(iter(store.routes.values()))
            bench(*route, *DATA, "--noload", "--workload=c", "--distribution=uniform", "--depth=32",
                  "--operations=1000000")  # Fails on a miss.
        with servers.start(name, MEMORY_MIB, lean=True) as store:
            port = store.address("memcached port" if name == "leasekv" else "tcp")
            report.add(tiny, name, tiny_records_held(port))
    for case in (roomy, tight):
        report.at_most(case.replace(" (MiB)", ", over memcached's"),
                       report.ratio(case, "leasekv", "memcached"), 0.9)
    report.at_least("tiny records held, over memcached's",
                    report.ratio(tiny, "leasekv", "memcached"), 1.1)


def tiny_records_held(address: str) -> int:
    host, port = address.split(":")
    with socket.create_connection((host, int(port))) as connection:
        for first in range(0, 5_000_000, 10_000):
            connection.sendall(b"".join(b"set %010d 0 0 10 noreply\r\n0123456789\r\n" % number
                                        for number in range(first, first + 10_000)))
        connection.sendall(b"stats\r\n")
        with connection.makefile() as replies:
            return next(int(line.split()[2]) for line in replies if "STAT curr_items" in line)


def moderate_load(report: Report) -> None:
    loads = {"tcp": ("YCSB-B", "--workload=b"),
             "shm": ("SETs", servers.workload(readproportion=0, updateproportion=1))}
    with servers.start("leasekv", MEMORY_MIB) as ours, \
            servers.start("memcached", MEMORY_MIB) as theirs:
        for store in (ours, theirs):
            store.load(*DATA)
        for transport, (load, workload) in loads.items():
            cpu = f"{load} at 10,000 ops/s in open loop: server CPU (% of a core)"
            p99 = f"{load} at 10,000 ops/s in open loop: p99 (us)"
            for _, (place, core), (store, route) in itertools.product(
                    range(report.rounds), PLACEMENTS.items(), ((ours, transport), (theirs, "tcp"))):
                store.pin(core)
                before = store.cpu_ns()
                result = bench(*store.routes[route], *DATA, "--noload", workload, "--rate=10000",
                               report.timed())
                subject = f"{place}, {store.name} {route}"
                report.add(cpu, subject, (store.cpu_ns() - before) / 1e7 / report.seconds)
                report.add(p99, subject, result["p99_us"])
            for place, (what, case) in itertools.product(PLACEMENTS, (("CPU", cpu), ("p99", p99))):
                report.at_most(f"{load} on {transport}, {place}: {what} over memcached's",
                               report.ratio(case, f"{place}, leasekv", f"{place}, memcached"), 1)


def token(report: Report) -> None:
    with tempfile.NamedTemporaryFile("w") as file:
        print(secrets.token_hex(16), file=file, flush=True)
        with_token = [f"--auth_token_file={file.name}"]
        with servers.start("leasekv", MEMORY_MIB) as clear, \
                servers.start("leasekv", MEMORY_MIB, flags=with_token) as encrypted:
            subjects: dict[str, tuple[Server, list[str]]] = {
                "in clear": (clear, []), "with a token": (encrypted, with_token)}
            for store, flags in subjects.values():
                store.load(*DATA, *flags)
            for depth in (1, 32):
                case = f"YCSB-C on tcp, depth {depth} (ops/s)"
                for _, (place, core), (name, (store, flags)) in itertools.product(
                        range(report.rounds), PLACEMENTS.items(), subjects.items()):
                    store.pin(core)
                    result = bench(*store.routes["tcp"], *flags, *DATA, "--noload", "--workload=c",
                                   f"--depth={depth}", report.timed())
                    report.add(case, f"leasekv {name}, {place}", result["ops_per_sec"])
                report.at_least(f"depth {depth}: with a token over without",
                                report.ratio(case, "leasekv with", "leasekv in"), 0.8)


def latency(report: Report) -> None:
    cases = {(rate, depth): f"YCSB-B at {rate:,} ops/s in open loop, depth {depth}: p99 (us)"
             for rate, depth in ((1000, 1), (10_000, 1), (100_000, 32))}
    with loaded_stores() as stores:
        for _, ((rate, depth), case) in itertools.product(range(report.rounds), cases.items()):
            for subject, store, route in setups(stores):
                before = store.cpu_ns()
                result = bench(*route, f"--rate={rate}", f"--depth={depth}", report.timed())
                report.add(case, subject, result["p99_us"])
                report.add(case.replace("p99 (us)", "server CPU (% of a core)"), subject,
                           (store.cpu_ns() - before) / 1e7 / report.seconds)
    for (rate, depth), case in cases.items():
        best = report.least(case, *(f"{peer} tcp" for peer in servers.peers()))
        report.at_most(f"{rate:,} ops/s, depth {depth}: p99 on tcp over the best peer's on tcp",
                       report.least(case, "leasekv tcp") / best, 1)


def driver(report: Report) -> None:
    """Both read one key of 100 bytes, so that only the drivers differ."""
    data = ["--records=1", "--value_size=100", "--workload=c"]
    key = "user6284781860667377211"  # YCSB's first.
    with servers.start("redis", MEMORY_MIB) as redis:
        redis.pin(servers.CLIENT_CORE)
        route = redis.routes["tcp"]
        port = route[0].split(":")[1]
        for depth, command in ((1, "GET"), (32, "MGET")):
            case = f"keys read from Redis at depth {depth}, one connection (a second)"
            theirs = ["redis-benchmark", "-h", "127.0.0.1", "-p", port, "-c", "1", "-n", "30000",
                      "--csv", command, *[key] * depth]
            for _ in range(report.rounds):
                ours = bench(*route, *data, f"--depth={depth}", report.timed())
                report.add(case, "leasekv-bench", ours["ops_per_sec"])
                rows = csv.DictReader(servers.run(servers.on_client_core(theirs)).splitlines())
                report.add(case, "redis-benchmark", depth * float(next(rows)["rps"]))
            report.at_least(f"depth {depth}: our driver's rate over redis-benchmark's",
                            report.ratio(case, "leasekv", "redis"), 0.9)
