"""Three servers and three members of etcd, each in a network namespace, under faults.

The test runs this file again in namespaces of its own, so it needs no privilege and leaves nothing
behind. It prints how long each fault kept keys from taking writes.
"""

import contextlib
import json
import signal
import subprocess
import sys
import tempfile
import time

from cluster_support import Witness, cli, settled
from support import Process, eventually, run

ETCDS = [f"192.0.2.{number}" for number in (11, 12, 13)]
SERVERS = [f"192.0.2.{number}" for number in (21, 22, 23)]
ADDRESS = f"etcd://{','.join(ETCDS)}/faults"


def test_histories_stay_linearizable_and_other_shards_carry_on():
    private = (
        "unshare",
        "--map-root-user",
        "--net",
        "--mount",
        "--pid",
        "--kill-child",
        "--mount-proc",
    )
    assert subprocess.run([*private, sys.executable, "-B", __file__], timeout=280).returncode == 0


def sh(script):
    subprocess.run(["sh", "-ec", script], check=True)


def make_network():
    sh("mount -t tmpfs none /run; ip link set lo up")
    sh("ip link add lan up type bridge; ip address add 192.0.2.1/24 dev lan")
    for host in ETCDS + SERVERS:
        sh(
            f"""ip netns add {host}
               ip link add {host} up master lan type veth peer eth0 netns {host}
               ip -n {host} address add {host}/24 dev eth0
               ip -n {host} link set eth0 up
               ip -n {host} link set lo up"""
        )


@contextlib.contextmanager
def cut_off(host, others):
    drops = f"ip saddr {{ {', '.join(others)} }} drop; ip daddr {{ {', '.join(others)} }} drop;"
    chains = (
        f"chain {hook} {{ type filter hook {hook} priority 0; {drops} }};"
        for hook in ("input", "output")
    )
    sh(f"ip netns exec {host} nft 'table inet cut {{ {' '.join(chains)} }}'")
    yield
    sh(f"ip netns exec {host} nft delete table inet cut")


class Site:
    def __init__(self, folder):
        self.folder = folder
        self.processes = {}
        for host in ETCDS:
            self.start(host)
        self.leader()
        for host in SERVERS:
            self.start(host)
        settled(ADDRESS, 3)

    def start(self, host):
        if host in SERVERS:
            command = [
                "leasekv-server",
                f"--bind={host}",
                "--insecure",
                "--memory=32MiB",
                "--read_lease_term=1s",
                f"--etcd={','.join(ETCDS)}",
                "--cluster=faults",
            ]
        else:
            command = ["etcd", f"--name={host}", f"--data-dir={self.folder}/{host}"]
            command += [
                f"--{use}-client-urls=http://{host}:2379" for use in ("listen", "advertise")
            ]
            command += [
                f"--{use}-peer-urls=http://{host}:2380" for use in ("listen", "initial-advertise")
            ]
            command += [
                "--initial-cluster=" + ",".join(f"{any}=http://{any}:2380" for any in ETCDS)
            ]
        self.processes[host] = Process("ip", "netns", "exec", host, *command)

    @contextlib.contextmanager
    def killed(self, *hosts, by=signal.SIGKILL):
        for host in hosts:
            self.processes[host].process.send_signal(by)
            self.processes[host].process.wait()
        yield
        for host in hosts:
            self.start(host)

    def frozen(self, host):
        return self.processes[host].frozen()

    def leader(self, among=ETCDS):
        def find():
            endpoints = "--endpoints=" + ",".join(f"{host}:2379" for host in among)
            found = (
                json.loads(
                    run("etcdctl", endpoints, "endpoint", "status", "-w", "json").stdout or "[]"
                )
                or []
            )
            leaders = [
                one["Endpoint"]
                for one in found
                if one["Status"]["header"]["member_id"] == one["Status"].get("leader")
            ]
            return len(found) == len(among) and leaders and leaders[0].split(":")[0]

        return eventually(find)


def everyone_but(host):
    return [other for other in ["192.0.2.1", *ETCDS, *SERVERS] if other != host]


def show(fault, report, victim=None):
    def longest(own):
        gaps = [fate["longest_gap_s"] for at, fate in report.items() if (at == victim) == own]
        return f"{max(gaps):.2f} s" if gaps else "-"

    print(f"{fault}: no write for {longest(True)} on its keys, {longest(False)} on others")
    assert not [fate for at, fate in report.items() if at != victim and fate["failures"]], report


def upset_servers(site, witness):
    faults = {
        "a server is killed": site.killed,
        "a server is stopped": site.frozen,
        "a server is cut off from all": lambda host: cut_off(host, everyone_but(host)),
        "a server is cut off from etcd": lambda host: cut_off(host, ETCDS),
    }
    for turn, (name, fault) in enumerate(faults.items()):
        host = SERVERS[turn % 3]
        witness.report()
        with fault(host):
            settled(ADDRESS, 2)
            show(name, witness.report(), f"{host}:7411")
        assert max(settled(ADDRESS, 3).values()) == 1366
        show("it comes back", witness.report())
    with site.killed(SERVERS[1], by=signal.SIGTERM):
        settled(ADDRESS, 2)
        show("a server gets SIGTERM", witness.report())
    settled(ADDRESS, 3)


def upset_etcd(site, witness):
    before = cli(ADDRESS, "cluster", "status", "--json").stdout
    faults = {
        "etcd's leader is killed": site.killed,
        "etcd's leader is stopped": site.frozen,
        "etcd's leader is cut off from the others": lambda host: cut_off(host, set(ETCDS) - {host}),
    }
    for name, fault in faults.items():
        with fault(leader := site.leader()):
            site.leader(set(ETCDS) - {leader})
            time.sleep(5)  # With the election, longer than a server goes on without etcd.
            show(name, witness.report())

    site.leader()
    with site.killed(*ETCDS):
        began = time.monotonic()
        eventually(lambda: "cannot renew its lease in etcd" in cli(SERVERS[0], "get", "k").stderr)
        print(f"all of etcd is killed: a server goes on for {time.monotonic() - began:.2f} s")
        assert "etcd at http://192.0.2.1" in cli(ADDRESS, "get", "k").stderr
        time.sleep(3)
    show("etcd comes back", witness.report())
    assert cli(ADDRESS, "cluster", "status", "--json").stdout == before, "no member has dropped out"


def main():
    make_network()
    site = Site(tempfile.mkdtemp(dir="/run"))
    ycsb = "--workload=a --records=1000 --rate=1000 --verify --timeout=20s"
    Process("sh", "-c", f"while :; do leasekv-bench --server={ADDRESS} {ycsb}; done")
    try:
        with Witness(ADDRESS, "tcp") as witness:
            upset_servers(site, witness)
            upset_etcd(site, witness)
        print(witness.totals)
    except BaseException:
        print(*(site.processes[host].log() for host in SERVERS), sep="\n")
        raise


if __name__ == "__main__":
    main()
