"""leasekv over verbs, beside perftest. rdma.sh takes the samples, since the guest has no Python."""

import glob
import pathlib

import servers
from report import Report

HERE = pathlib.Path(__file__).resolve().parent
PROGRAMS = ["leasekv-server", "leasekv-bench", "leasekv-cli", "ib_read_lat", "ib_read_bw",
            "ib_send_lat"]


def rdma(report: Report, peer: str | None = None) -> None:
    arguments = [str(report.rounds), str(max(1, round(report.seconds)))]
    devices = [pathlib.Path(path).name for path in glob.glob("/sys/class/infiniband/*")]
    if peer:
        report.title += f": {', '.join(devices)}, with the servers on {peer}"
        command = [str(HERE / "rdma.sh"), *arguments, peer]
    elif devices:
        report.title += f": {', '.join(devices)}, with both ends on this host"
        command = [str(HERE / "rdma.sh"), *arguments]
    else:
        report.title += ": SoftRoCE in a QEMU guest, not RDMA hardware"
        command = ["env", "VM_SECONDS=1800", "VM_MEMORY=2G",
                   str(HERE.parent.parent / "deploy/softroce-vm"),
                   *(f"--add={name}" for name in PROGRAMS), "bench/compare/rdma.sh", *arguments]
    report.add_lines(servers.run(command))

    def over_perftest(case: str) -> float:
        return report.ratio(case, "leasekv", "ib_")

    report.at_most("warm GET p50 over ib_read_lat", over_perftest("GET p50 (us)"), 1.1)
    report.at_most("SET p50 over a send ping-pong", over_perftest("SET p50 (us)"), 1.3)
    report.at_least("GETs at depth 16 over ib_read_bw", over_perftest("depth 16 (ops/s)"), 0.85)
    large = "1 MiB values (MiB/s)"
    for verb in ("GET", "SET"):
        report.at_least(f"1 MiB {verb}s over ib_read_bw",
                        report.ratio(large, f"leasekv {verb}", "ib_"), 0.92)
