"""Members of a cluster that restart in place."""

import contextlib
import signal
import tempfile

import pytest
from cluster_support import Cluster, Etcd, Member, Witness, settled
from support import PATIENCE, free_port, refusal

DATA = "--records=3000", "--value_size=100"


class Restartable(Cluster):
    def __init__(self, etcd, name, count, *flags):
        super().__init__(etcd, name, *flags)
        self.places = []
        for _ in range(count):
            folder = self.enter_context(tempfile.TemporaryDirectory(dir="/dev/shm"))
            self.places.append((f"--port={free_port()}", f"--state_dir={folder}"))
            self.join(1, *self.places[-1])
        self.bench(*DATA, "--operations=0")

    @contextlib.contextmanager
    def stopped(self, number, *new_flags, by=signal.SIGUSR2):
        self.servers[number].process.send_signal(by)
        assert self.servers[number].process.wait(PATIENCE) == 0
        yield
        self.servers[number] = self.enter_context(
            Member(*self.flags, *self.places[number], *new_flags)
        )

    def hit_ratio(self):
        return self.bench(*DATA, "--noload", "--workload=c", "--operations=20000")["hit_ratio"]


@pytest.mark.parametrize("transport", ["shm", "tcp"])
def test_a_rolling_restart_loses_nothing_and_moves_no_shard(etcd, transport):
    flags = "--etcd_lease=30s", "--read_lease_term=1s"
    with Restartable(etcd, f"rolling-{transport}", 3, *flags) as cluster:
        before = cluster.status()
        with Witness(cluster.address, transport) as witness:
            witness.report()
            done = cluster.cli("restart")
            assert done.returncode == 0 and done.stdout.count("is back") == 3, done.stderr
            assert not any(fate["failures"] for fate in witness.report().values())
        assert cluster.status() == before
        assert cluster.hit_ratio() == 1
        assert all("starting warm" in server.log() for server in cluster.servers)


def test_a_member_that_comes_back_larger_takes_a_larger_share(etcd):
    with Restartable(etcd, "larger", 2, "--etcd_lease=30s") as cluster:
        with cluster.stopped(0, "--memory=96MiB", "--etcd_lease=60s"):
            pass
        assert "keeps its term of 30s" in cluster.servers[0].log()
        cluster.servers[0].wait_until(lambda: 3072 in settled(cluster.address, 2).values())
        assert cluster.hit_ratio() == 1


def test_a_member_that_has_been_removed_starts_cold(etcd):
    with Restartable(etcd, "removed", 2, "--etcd_lease=2s") as cluster:
        with cluster.stopped(0):
            settled(cluster.address, 1)
            assert cluster.cli("flush").returncode == 0
        assert "starting cold: etcd no longer has it" in cluster.servers[0].log()
        settled(cluster.address, 2)
        assert cluster.records() == 0


def test_sigterm_and_a_drain_still_make_it_leave(etcd):
    with Restartable(etcd, "leaves", 2) as cluster:
        with cluster.stopped(0, by=signal.SIGTERM):
            assert cluster.servers[1].stats()["records"] == 3000
        settled(cluster.address, 2)
        assert cluster.cli("cluster", "drain", cluster.servers[0].address).returncode == 0
        done = cluster.cli("restart")
        assert done.returncode == 0 and "is drained" in done.stdout and "is back" in done.stdout
        with cluster.stopped(0):
            pass
        assert [*settled(cluster.address, 2).values()] == [2048, 2048]
        assert cluster.hit_ratio() == 1


def test_state_waits_for_an_etcd_that_is_away_and_is_dropped_if_etcd_has_lost_the_cluster():
    with Etcd() as etcd, Restartable(etcd, "away", 1, "--max_downtime=10m") as cluster:
        with cluster.stopped(0), etcd.killed():
            assert "etcd" in refusal(*cluster.flags, *cluster.places[0])
        assert cluster.hit_ratio() == 1
        with cluster.stopped(0):
            etcd.restore()
        assert "starting cold: etcd no longer has it" in cluster.servers[0].log()
