"""The part about many records and many clients."""

import resource
import signal

import servers
from report import Report
from servers import bench


def scale(report: Report) -> None:
    many_records(report)
    many_clients(report)
    share = "keys and values, as a share of --memory=256MiB"
    for size in (1024, 65_536, 4 << 20):
        with servers.start("leasekv", 256) as store:
            store.load(f"--records={(512 << 20) // size}", f"--value_size={size}")
            held = store.stats()["records"] * (23 + size)
            report.add(share, f"leasekv, values of {size // 1024} KiB", held / (256 << 20))
    report.at_least("the least share of --memory that holds keys and values",
                    report.least(share, "leasekv"), 0.85)


def many_records(report: Report) -> None:
    each = "memory for each record (bytes)"
    times = {millions: f"time per GET, {millions}M records (ns)" for millions in (1, 10)}
    for millions, case in times.items():
        data = [f"--records={millions}000000", "--value_size=100"]
        flags = [*data, "--workload=c", f"--warmup={3 * millions}000000", report.timed()]
        with servers.start("leasekv", 200 * millions) as store:
            store.pin(servers.OTHER_CORE)
            store.load(*data)
            for _ in range(report.rounds):
                ours = bench(*store.routes["shm"], "--noload", *flags)
                report.add(case, "leasekv shm", 1e9 / ours["ops_per_sec"])
                report.add(case, "floor", 1e9 / bench("--target=floor", *flags)["ops_per_sec"])
            report.add(each, f"leasekv, {millions}M", store.resident_bytes() / millions / 1e6)
    growth = {name: report.most(times[10], name) / report.most(times[1], name)
              for name in ("leasekv", "floor")}
    report.at_most("time per GET, 10M records over 1M; the target is the floor's",
                   growth["leasekv"], growth["floor"])
    report.at_most("memory for each record, 10M over 1M",
                   report.ratio(each, "leasekv, 10M", "leasekv, 1M"), 1.02)


def many_clients(report: Report) -> None:
    clients = 1000
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    each = "server memory for each idle client (KiB)"
    for transport in ("shm", "tcp"):
        case = f"YCSB-A from one client on {transport} (ops/s)"
        with servers.start("leasekv", 256) as store:
            store.pin(servers.OTHER_CORE)
            store.load()
            active = [*store.routes[transport], "--noload", "--workload=a", report.timed()]
            for number in range(report.rounds):
                report.add(case, "leasekv, alone", bench(*active)["ops_per_sec"])
                before = store.resident_bytes()
                with store.idle_clients(transport, clients) as crowd:
                    if number == 0:
                        grown = store.resident_bytes() - before
                        report.add(each, f"leasekv {transport}", grown / clients / 1024)
                    # Its thousand timers would take the measured client's core.
                    crowd.send_signal(signal.SIGSTOP)
                    report.add(case, "leasekv, among 1,000", bench(*active)["ops_per_sec"])
        report.at_least(f"{transport}: an active client's rate among 1,000 over its rate alone",
                        report.ratio(case, "leasekv, among", "leasekv, alone"), 0.9)
    report.at_most(each, report.most(each, "leasekv"), 256)
