"""--cache_dir, through the programs."""

import os
import pathlib

import pytest
from cluster_support import Cluster
from support import Server, free_port, refusal, store


def flags(folder, size="64MiB"):
    return f"--cache_dir={folder}", f"--cache_dir_size={size}"


@pytest.mark.parametrize(
    "given, message",
    [
        (["--cache_dir={}"], "needs --cache_dir_size"),
        (["--cache_dir_size=1GiB"], "needs --cache_dir"),
        (["--cache_dir=", "--cache_dir_size=1GiB"], "is empty"),
        (flags("{}", "5"), "at least 1MiB"),
        (flags("{}", "900TiB"), "free; lower --cache_dir_size"),
        (flags("/dev/null/cache"), "--cache_dir: "),
        ([*flags("{}"), "--data_dir={}"], "conflicts with --cache_dir"),
    ],
)
def test_wrong_flags_are_named(tmp_path, given, message):
    assert message in refusal(*(flag.format(tmp_path) for flag in given))


def test_it_holds_ten_times_the_memory_within_its_size(tmp_path):
    pages = "--records=320", "--value_size=400001", "--verify", "--distribution=uniform"
    with Server("--memory=8MiB", *flags(tmp_path / "new", "200MiB")) as server:
        result = server.bench(*pages, "--workload=b", "--threads=4", "--operations=600")
        assert result["hit_ratio"] == 1
        stats = server.stats()
        assert stats["cache_dir_reads"] > 200 and stats["cache_dir_errors"] == 0
        assert stats["cache_dir_written_bytes"] <= stats["cache_dir_evicted_bytes"]
        with server.frozen():  # Or a connection might close while its descriptor is looked at.
            files = pathlib.Path(f"/proc/{server.process.pid}/fd").iterdir()
            (ring,) = {file.stat() for file in files if os.readlink(file).startswith(str(tmp_path))}
        assert ring.st_size <= 200 << 20


def test_the_memcached_port_uses_it_and_a_crash_leaves_nothing(tmp_path):
    settings = "--memory=1MiB", "--memcached_port=0", f"--port={free_port()}", *flags(tmp_path)
    fillers = b"".join(store(b"filler%d" % i, b"f" * 9000, rest=b" noreply") for i in range(300))
    with Server(*settings) as server, server.memcached() as port:
        port.exchange(store(b"count", b"41"), store(b"key", b"value"), fillers)
        assert port.exchange(b"incr count 1\r\nget key absent\r\n") == (
            b"42\r\nVALUE key 0 5\r\nvalue\r\nEND\r\n"
        )
        assert server.stats()["cache_dir_reads"] == 2
        server.process.kill()
    assert not list(tmp_path.iterdir())
    with Server(*settings) as server, server.memcached() as port:
        assert port.exchange(b"get key filler0\r\n") == b"END\r\n"


def test_a_get_of_many_large_values_and_a_long_append_wait_for_nothing_of_their_own(tmp_path):
    page = bytes(2 << 20)
    with Server("--memory=32MiB", "--memcached_port=0", *flags(tmp_path, "256MiB")) as server:
        with server.memcached() as port:
            port.exchange(store(b"big", 3 * page), *(store(b"k%d" % i, page) for i in range(30)))
            assert port.exchange(b"get k0 k29 k1 k2 k3 k4\r\n").count(b"VALUE") == 6
            append = b"append big 0 0 %d\r\n%s\r\n" % (1 << 20, bytes(1 << 20))
            # It is over the size that always fits, so it may be refused.
            mib = 7 if port.exchange(append) == b"STORED\r\n" else 6
            assert port.exchange(b"mg big s\r\n") == b"HD s%d\r\n" % (mib << 20)


def test_a_full_member_takes_over_large_values_without_loss(etcd, tmp_path):
    with Cluster(etcd, "full", "--memory=4MiB", *flags(tmp_path)) as cluster:
        cluster.join(2)
        cluster.bench("--records=100", "--value_size=200KiB", "--operations=0")
        leaving, staying = cluster.servers
        in_memory = leaving.stats()["records"]
        assert cluster.cli("cluster", "drain", leaving.address).returncode == 0
        assert staying.stats()["adopted"] == in_memory > 10


def test_members_of_a_cluster_use_it_and_never_serve_what_a_shard_left_behind(etcd, tmp_path):
    with Cluster(etcd, "cached", "--memory=1MiB", *flags(tmp_path)) as cluster:
        cluster.join(2)
        few = "--records=3000", "--value_size=2000", "--distribution=uniform"
        assert cluster.bench(*few, "--workload=c", "--operations=3000")["hit_ratio"] == 1
        assert all(server.stats()["cache_dir_reads"] > 0 for server in cluster.servers)
        # A third member takes some shards, has their keys overwritten, and gives them back.
        cluster.join(1)
        cluster.bench("--records=3000", "--value_size=50", "--operations=0")
        assert cluster.cli("cluster", "drain", cluster.servers[2].address).returncode in (0, 2)
        # With --verify, a value of the former size would be an error.
        reads = "--noload", "--workload=c", "--operations=9000"
        assert cluster.bench(*few, "--value_size=50", *reads)["hit_ratio"] > 0.9
