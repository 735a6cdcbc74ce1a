"""A member of a cluster that is told to stop."""

import os
import signal
import socket

from cluster_support import Cluster, Etcd, Member, Witness, settled, stalling_relay
from support import PATIENCE, eventually, free_port

RECORDS = "--records=1000", "--value_size=100", "--operations=0"


def stop(*servers):
    for server in servers:
        server.process.terminate()
    assert {server.process.wait(PATIENCE) for server in servers} == {0}


def test_it_hands_over_every_record_and_no_call_fails(etcd, tmp_path):
    with Cluster(etcd, "rolling", "--read_lease_term=1s") as cluster, socket.socket(
        socket.AF_UNIX, socket.SOCK_DGRAM
    ) as systemd:
        systemd.bind(f"{tmp_path}/notify")
        systemd.settimeout(PATIENCE)
        cluster.join(2)
        environment = os.environ | {"NOTIFY_SOCKET": f"{tmp_path}/notify"}
        with Member(*cluster.flags, env=environment) as leaving:
            settled(cluster.address, 3)
            cluster.bench(*RECORDS)
            with Witness(cluster.address, "tcp") as witness:
                witness.report()
                stop(leaving)
                assert len(cluster.status()["members"]) == 2
                assert not any(fate["failures"] for fate in witness.report().values())
            assert "lost no record" in leaving.log()
        reads = "--records=1000", "--value_size=100", "--noload", "--workload=c"
        assert cluster.bench(*reads, "--operations=20000")["hit_ratio"] == 1
        states = [systemd.recv(100).split(b"=")[0] for _ in range(3)]
        assert states == [b"READY", b"STOPPING", b"EXTEND_TIMEOUT_USEC"]


def test_members_that_all_stop_at_once_leave_nothing_for_the_next_to_wait_for(etcd):
    # Any wait of a term would outlast the test's patience.
    with Cluster(etcd, "together", "--etcd_lease=60s") as cluster:
        cluster.join(3)
        cluster.bench(*RECORDS)
        stop(*cluster.servers)
        logs = "".join(server.log() for server in cluster.servers)
        assert "records are lost: no other member is left" in logs
        assert not etcd.ctl("get", "--prefix", "/leasekv/together/members/")
        cluster.servers.clear()
        assert [*cluster.join().values()] == [4096]


def test_a_drained_member_takes_the_records_of_the_last_one_that_serves(etcd):
    with Cluster(etcd, "last") as cluster:
        cluster.join(2)
        cluster.bench(*RECORDS)
        drained, serving = cluster.servers
        assert cluster.cli("cluster", "drain", drained.address).returncode == 0
        stop(serving)
        assert drained.stats()["records"] == 1000


def test_it_stops_without_etcd_and_says_what_is_lost():
    with Etcd() as etcd, Cluster(etcd, "alone") as cluster:
        cluster.join(2)
        cluster.bench(*RECORDS)
        leaving = cluster.servers[0]
        held = int(leaving.stats()["records"])
        with etcd.frozen():
            stop(leaving)
        assert f"up to {held} records are lost: it cannot reach etcd" in leaving.log()


def test_a_second_signal_ends_even_a_stalled_handover(etcd):
    port = free_port()
    with stalling_relay(port, after_bytes=10000, seconds=4 * PATIENCE) as relay:
        with Cluster(etcd, "stops", "--etcd_lease=60s") as cluster:
            cluster.join()
            cluster.bench(*RECORDS)
            owner = cluster.servers[0]
            with Member(*cluster.flags, f"--port={port}", f"--advertise={relay}"):
                eventually(lambda: owner.stats()["records"] < 600)
                owner.process.send_signal(signal.SIGTERM)
                eventually(lambda: "stopping on SIGTERM" in owner.log())
                assert owner.process.poll() is None
                stop(owner)
                assert "it was told again to stop" in owner.log()
                assert "records: this server is stopping" in owner.log()
