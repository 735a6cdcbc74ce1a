"""The part for a cluster, with etcd and every server on loopback."""

import contextlib
import subprocess
import tempfile
import time
from collections.abc import Iterator
from typing import Any

import servers
from report import Report
from servers import DATA, OTHER_CORE, bench


def cluster(report: Report) -> None:
    with etcd() as endpoint:
        with servers.start("leasekv", 300) as alone, Cluster(endpoint, "three") as three:
            alone.pin(OTHER_CORE)
            for _ in range(3):
                three.add(100)
            for route in (alone.routes["shm"][0], three.address):
                bench(route, *DATA, "--operations=0", "--depth=32")
            time.sleep(3)  # The servers merge their pages.
            routing(report, alone, three)
            forwarding(report, alone, three)
        join(report, endpoint)


@contextlib.contextmanager
def etcd() -> Iterator[str]:
    endpoint, peer = (f"127.0.0.1:{servers.free_port()}" for _ in range(2))
    urls = [f"--{use}-client-urls=http://{endpoint}" for use in ("listen", "advertise")]
    urls += [f"--{use}-peer-urls=http://{peer}" for use in ("listen", "initial-advertise")]
    with tempfile.TemporaryDirectory() as folder, subprocess.Popen(
            ["etcd", f"--data-dir={folder}", f"--initial-cluster=default=http://{peer}", *urls],
            stderr=subprocess.DEVNULL) as process:
        try:
            servers.run(["etcdctl", f"--endpoints={endpoint}", "--command-timeout=30s",
                         "--dial-timeout=30s", "endpoint", "health"])
            yield endpoint
        finally:
            process.terminate()


class Cluster(contextlib.ExitStack):
    def __init__(self, endpoint: str, name: str) -> None:
        super().__init__()
        self.flags = [f"--etcd={endpoint}", f"--cluster={name}"]
        self.address = f"--server=etcd://{endpoint}/{name}"
        self.members: list[servers.Server] = []

    def add(self, memory_mib: int) -> None:
        """Returns when the new member has its share."""
        member = self.enter_context(servers.start("leasekv", memory_mib, flags=self.flags))
        member.pin(OTHER_CORE)
        self.members.append(member)
        while member.stats()["shards"] == 0 or self.status()["moves"]:
            time.sleep(0.1)

    def status(self) -> dict[str, Any]:
        return servers.run_json(["leasekv-cli", self.address, "cluster", "status", "--json"])


def routing(report: Report, alone: servers.Server, three: Cluster) -> None:
    case = "warm GETs on shm (ops/s)"
    routes = {"leasekv alone": alone.routes["shm"][0], "leasekv cluster of 3": three.address}
    for _ in range(report.rounds):
        for subject, route in routes.items():
            result = bench(route, "--transport=shm", *DATA, "--noload", "--preread",
                           "--workload=c", report.timed())
            report.add(case, subject, result["ops_per_sec"])
            report.add("READs per GET", subject, result["reads_per_get"])
    report.at_most("time per warm GET in a cluster, over one server's",
                   report.ratio(case, "leasekv alone", "leasekv cluster"), 1.1)


def forwarding(report: Report, alone: servers.Server, three: Cluster) -> None:
    case = "gets of 100 keys on the memcached port (keys/s)"
    for _ in range(report.rounds):
        for subject, server in (("alone", alone), ("member of 3", three.members[0])):
            result = bench(*server.routes["memcached port"], *DATA, "--noload", "--workload=c",
                           "--distribution=uniform", "--depth=100", report.timed())
            report.add(case, f"leasekv-bench, {subject}", result["ops_per_sec"])
            command = servers.python_command("python_client.py", "get_many", "memcached",
                                             server.address("memcached port"),
                                             str(report.seconds))
            report.add(case, f"pymemcache, {subject}",
                       float(servers.run(servers.on_client_core(command))))
    for client in ("leasekv-bench", "pymemcache"):
        report.at_most(f"{client}: time for a get of 100 keys on a member, over one server's",
                       report.ratio(case, f"{client}, alone", f"{client}, member"), 2)


def join(report: Report, endpoint: str) -> None:
    """Three full servers, with twice as much data as memory, and a fourth."""
    case = "hit ratio of YCSB-B, in runs of half a second"
    with Cluster(endpoint, "join") as growing, contextlib.ExitStack() as stack:
        for _ in range(3):
            growing.add(32)
        load = [growing.address, *DATA, "--workload=b", "--distribution=zipf", "--depth=32"]
        servers.bench_with_misses(*load, "--operations=20000000")

        def sample(when: str) -> None:
            result = servers.bench_with_misses(*load, "--noload", "--duration=500ms")
            report.add(case, f"leasekv {when}", result["hit_ratio"])

        for _ in range(6):
            sample("before")
        fourth = stack.enter_context(servers.start("leasekv", 32, flags=growing.flags))
        while fourth.stats()["shards"] == 0 or growing.status()["moves"]:
            sample("from then on")
        sample("from then on")
        report.at_least("the fourth server's share of the shards", fourth.stats()["shards"] / 4096,
                        0.22)
    dip = report.most(case, "leasekv before") - min(report.samples[case]["leasekv from then on"])
    report.at_most("the dip at its worst, in points", 100 * dip, 2)
