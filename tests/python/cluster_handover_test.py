"""Records on their way from one member of a cluster to another."""

import concurrent.futures
import contextlib
import json
import threading

from cluster_support import DATA, Cluster, Member, stalling_relay
from support import eventually, free_port, store


@contextlib.contextmanager
def repeated(call):
    """Collects the results of `call`, made again and again meanwhile."""
    results, stop = [], threading.Event()

    def repeat():
        while not stop.is_set():
            results.append(call())

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        done = pool.submit(repeat)
        try:
            yield results
        finally:
            stop.set()
        done.result()


def test_a_join_and_a_drain_move_only_their_share_and_lose_no_record(etcd):
    with Cluster(etcd, "grows") as cluster:
        cluster.join(3)
        cluster.bench(*DATA, "--operations=0")
        assert cluster.cli("set", "large", "-", "--ttl=1h", input="x" * 1000000).returncode == 0
        large = cluster.cli("info", "large").stdout
        flags = *DATA, "--noload", "--workload=a", "--rate=2000", "--duration=1s"
        with repeated(lambda: cluster.bench(*flags)) as runs:
            assert set(cluster.join().values()) == {1024}
            newcomer = cluster.servers[-1].stats()
            assert abs(newcomer["records"] / 20001 - 0.25) < 0.03
            assert newcomer["adopted"] == newcomer["records"]
            for server in cluster.servers[:3]:
                assert cluster.cli("cluster", "drain", server.address).returncode == 0
                assert server.stats()["records"] == 0
        assert {result["errors"] for result in runs} == {0}
        # On a busy machine a run may end before its first GET.
        assert {result["hit_ratio"] for result in runs if result["gets"] > 0} == {1}
        assert cluster.servers[-1].stats()["records"] == 20001
        assert cluster.cli("info", "large").stdout == large
        assert 3000 < json.loads(cluster.cli("leases", "large", "--json").stdout)["ttl_s"] < 3600
        assert cluster.cli("cluster", "status").stdout.count("drained") == 3
        assert (
            "no other member" in cluster.cli("cluster", "drain", cluster.servers[-1].address).stderr
        )
        assert "no member is at" in cluster.cli("cluster", "drain", "127.0.0.1:1").stderr


def test_batches_of_large_values_move_whole_and_a_flush_meanwhile_misses_none(etcd):
    large = "--records=60", "--value_size=900KiB"
    with Cluster(etcd, "large", "--memory=128MiB") as cluster:
        cluster.join()
        cluster.bench(*large, "--operations=0")
        cluster.join()
        assert sum(server.stats()["records"] for server in cluster.servers) == 60
        cluster.servers.append(cluster.enter_context(Member(*cluster.flags)))
        eventually(lambda: "moving" in cluster.cli("cluster", "status").stdout)
        assert cluster.cli("flush").returncode == 0
        cluster.bench("--records=1000", "--value_size=10", "--operations=0")
        cluster.join(0)
        assert sum(server.stats()["records"] for server in cluster.servers) == 1000
        assert "without all their records" not in "".join(
            server.log() for server in cluster.servers
        )


def test_a_short_stall_in_a_handover_loses_no_record(etcd):
    port = free_port()
    with stalling_relay(port, after_bytes=10000, seconds=2.5) as relay:
        with Cluster(etcd, "stalls", "--etcd_lease=14s") as cluster:
            cluster.join()
            cluster.bench("--records=1000", "--value_size=100", "--operations=0")
            cluster.join(1, f"--port={port}", f"--advertise={relay}")
            first, second = (server.stats()["records"] for server in cluster.servers)
            assert first + second == 1000 and second > 400
            assert "without all their records" not in cluster.servers[0].log()


def test_a_drain_into_too_little_room_says_how_many_records_it_lost(etcd):
    with Cluster(etcd, "tight") as cluster:
        cluster.join()
        cluster.join(1, "--memory=2MiB")
        cluster.bench("--records=5000", "--value_size=1000", "--operations=0")
        large = cluster.servers[0]
        before = cluster.records()
        done = cluster.cli("cluster", "drain", large.address)
        lost = int(before - cluster.records())
        assert lost > 2000 and done.returncode == 2
        assert f"can be stopped, but up to {lost} records were lost" in done.stderr
        assert "has no room" in large.log()


def test_a_drain_to_a_member_out_of_reach_says_how_many_records_it_lost(etcd):
    with Cluster(etcd, "unreachable", "--etcd_lease=3s") as cluster:
        cluster.join()
        cluster.bench("--records=1000", "--value_size=100", "--operations=0")
        cluster.join(1, f"--advertise=127.0.0.1:{free_port()}")
        owner = cluster.servers[0]
        held = int(owner.stats()["records"])
        done = cluster.cli("cluster", "drain", owner.address)
        assert done.returncode == 2 and f"up to {held} records were lost" in done.stderr
        assert f"up to {held} are lost" in owner.log()


def test_a_large_value_for_another_members_key_evicts_nothing(etcd):
    with Cluster(etcd, "misrouted", "--memory=4MiB", "--memcached_port=0") as cluster:
        cluster.join(2)
        member = cluster.servers[0]
        with member.memcached() as port:
            port.exchange(b"".join(store(b"fill%d" % i, b"v" * 8000) for i in range(2000)))
            foreign = next(k for k in range(64) if member.cli("set", k, "v").returncode == 2)
            evictions = member.stats()["evictions"]
            assert member.cli("set", foreign, "-", input="v" * 300000).returncode == 2
            assert port.exchange(store(b"%d" % foreign, b"w" * 300000)) == b"STORED\r\n"
        assert member.stats()["evictions"] == evictions > 0
        assert cluster.cli("get", foreign).stdout == "w" * 300000
