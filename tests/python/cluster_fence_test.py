"""What a member's authority rests on, while etcd misbehaves, is away, or goes back in time."""

import time

from cluster_support import Cluster, Etcd, Member, cli, settled
from support import PATIENCE, eventually

RECORDS = "--records=1000", "--value_size=100", "--operations=0"


def ids(cluster):
    return [member["id"] for member in cluster.status()["members"]]


def test_leases_that_etcd_ends_early_cost_nothing(etcd):
    with Cluster(etcd, "revoked") as cluster:
        cluster.join(2)
        cluster.bench(*RECORDS)
        before = cluster.status()
        for _ in range(3):
            for lease in ids(cluster):
                etcd.ctl("lease", "revoke", lease)
            settled(cluster.address, 2)
        assert cluster.status() == before and cluster.records() == 1000


def test_heartbeats_are_committed_but_add_nothing_to_etcds_history():
    def ten_commits_and_no_revision():
        first = etcd.status()
        eventually(lambda: etcd.status()["raftIndex"] >= first["raftIndex"] + 10)
        return etcd.status()["header"]["revision"] == first["header"]["revision"]

    with Etcd() as etcd, Cluster(etcd, "quiet") as cluster:
        cluster.join(2)
        eventually(ten_commits_and_no_revision)  # A busy machine may cause a challenge.


def test_a_member_is_removed_only_after_its_own_term(etcd):
    with Cluster(etcd, "terms") as cluster:
        cluster.join(1, "--etcd_lease=3s")
        cluster.join(1, "--etcd_lease=9s")
        began = time.monotonic()
        cluster.servers[1].kill()
        eventually(lambda: len(ids(cluster)) == 1)
        assert time.monotonic() - began > 9


def test_members_keep_their_records_through_an_outage_of_etcd():
    with Etcd() as etcd, Cluster(etcd, "outage", "--etcd_lease=4s") as cluster:
        cluster.join(2)
        cluster.bench(*RECORDS)
        before = ids(cluster)
        for outage in (etcd.killed, etcd.frozen):
            with outage():
                time.sleep(6)
            settled(cluster.address, 2)
            assert cluster.cli("exists", "none").returncode == 1
            assert ids(cluster) == before and cluster.records() == 1000


def test_a_member_that_a_restore_brings_back_from_removal_shows_no_old_value(tmp_path):
    with Etcd() as etcd, Cluster(etcd, "restored", "--etcd_lease=3s") as cluster:
        cluster.join(2)
        cluster.bench(*RECORDS)
        sleeper, successor = cluster.servers
        key = sleeper.cli("keys").stdout.split()[0]
        with sleeper.frozen():
            etcd.ctl("snapshot", "save", tmp_path / "snapshot")
            settled(cluster.address, 1)
            assert cluster.cli("set", key, "new").returncode == 0
            successor.kill()  # So nobody is left who knows of the removal.
            etcd.restore(tmp_path / "snapshot")
        assert cluster.cli("get", key).returncode == 1
        assert "gone back to an earlier state" in sleeper.log()


def test_members_start_afresh_after_a_restore_and_after_etcd_has_lost_everything(tmp_path):
    with Etcd() as etcd, Cluster(etcd, "afresh", "--etcd_lease=3s") as cluster:
        cluster.join()
        etcd.ctl("snapshot", "save", tmp_path / "snapshot")
        cluster.join()
        name = cluster.status()["cluster"]
        for snapshot in (tmp_path / "snapshot", None):
            cluster.bench(*RECORDS)
            etcd.restore(snapshot)
            assert set(settled(cluster.address, 2).values()) == {2048}
            assert cluster.records() == 0 and cluster.status()["cluster"] == name


def test_a_member_does_not_fail_over_to_another_etcd():
    with Etcd() as one, Etcd() as other, Cluster(other, "twin") as stranger:
        stranger.join()
        address = Cluster(one, "twin").address
        with other.frozen():
            member = stranger.enter_context(
                Member(f"--etcd={one.url},{other.url}", "--cluster=twin")
            )
        assert cli(address, "set", "key", "value").returncode == 0
        with one.killed():
            eventually(lambda: "cannot renew" in member.cli("get", "key").stderr)
            assert len(ids(stranger)) == 1
        assert cli(address, "get", "key").stdout == "value"


def test_new_servers_wait_for_a_member_whose_keys_are_lost_and_it_exits(etcd):
    with Cluster(etcd, "lost") as old, Cluster(etcd, "lost", "--etcd_lease=3s") as new:
        old.join(1, "--etcd_lease=10s")
        sleeper = old.servers[0]
        assert "so it waits" not in sleeper.log()
        began = time.monotonic()
        assert old.cli("set", "key", "old").returncode == 0
        with sleeper.frozen():
            etcd.ctl("del", "--prefix", "/leasekv/lost/")
            new.join(2)
            assert time.monotonic() - began > 10
            assert all("so it waits 10" in server.log() for server in new.servers)
            assert new.cli("set", "key", "new").returncode == 0
        assert sleeper.cli("get", "key", "--timeout=1s").stdout != "old"
        assert sleeper.process.wait(PATIENCE) == 2
        assert "a new cluster has taken the name" in sleeper.log()
        new.join()
        assert "so it waits" not in new.servers[-1].log()


def test_a_member_exits_when_an_emptied_etcd_holds_a_new_cluster():
    with Etcd() as etcd, Cluster(etcd, "c") as old, Cluster(etcd, "c") as new:
        old.join()
        with old.servers[0].frozen():
            etcd.restore()
            new.join()
        assert old.servers[0].process.wait(PATIENCE) == 2
        assert "a new cluster has taken the name" in old.servers[0].log()
