"""leasekv-cli export and import."""

import gzip
import subprocess
import time

import leasekv
import pytest
from cluster_support import Cluster
from support import PATIENCE, Server

RECORDS = {b"key%d" % i: (b"v" * (i % 300), i % 3) for i in range(3000)} | {
    bytes(range(256)): (b"", 0xFFFFFFFF),
    b"large": (bytes(range(256)) * 8192, 1),
}


def cli(address, command, stream=None):
    words = "leasekv-cli", f"--server={address}", f"--timeout={PATIENCE}s", command
    return subprocess.run(words, input=stream, capture_output=True, timeout=4 * PATIENCE)


def fill(address):
    with leasekv.Client(address, timeout=PATIENCE) as client:
        for key, (value, flags) in RECORDS.items():
            client.set(key, value, flags=flags, ttl=1000 if flags == 1 else None)


def check(address):
    with leasekv.Client(address, timeout=PATIENCE) as client:
        assert sorted(client.keys()) == sorted(RECORDS)
        found = client.get_records(list(RECORDS))
        assert [(record.value, record.flags) for record in found] == list(RECORDS.values())
        assert 1000 - 4 * PATIENCE < client.get_ttl("large") < 1000
        assert client.get_ttl("key0") == 0


def move(source, target):
    exported = cli(source, "export")
    assert exported.returncode == 0, exported.stderr
    imported = cli(target, "import", exported.stdout)
    assert imported.returncode == 0, imported.stderr
    check(target)


def test_records_go_from_each_kind_of_server_to_the_next(etcd, tmp_path):
    disk_cache = "--memory=4MiB", f"--cache_dir={tmp_path}", "--cache_dir_size=64MiB"
    with Server() as cache, Server(f"--data_dir={tmp_path}/data", "--memory=1MiB") as durable:
        fill(cache.address)
        move(cache.address, durable.address)
        with Cluster(etcd, "export") as cluster, Server() as first, Server() as second:
            cluster.join(2)
            move(durable.address, cluster.address)
            both = f"{first.address},{second.address}"
            move(cluster.address, both)
            with Server(*disk_cache) as small, Server() as last:
                assert cli(small.address, "import", cli(both, "export").stdout).returncode == 0
                with leasekv.Client(small.address, timeout=PATIENCE) as client:
                    client.set("room", bytes(2 << 20))
                    client.delete("room")
                assert small.stats()["cache_dir_records"] > 0
                move(small.address, last.address)


def test_stale_records_and_placeholders_are_left_out():
    with Server("--memcached_port=0") as server, server.memcached() as connection:
        connection.exchange(b"mg placeholder N300\r\nms stale 1\r\nx\r\nmd stale I\r\n")
        connection.exchange(b"ms empty 0\r\n\r\n")
        assert server.stats()["records"] == 3
        assert cli(server.address, "export").stderr == b"exported 1 records\n"


def test_a_ttl_runs_on_in_the_file():
    with Server() as source, Server() as target:
        assert source.cli("set", "brief", "value", "--ttl=3s").returncode == 0
        stream = cli(source.address, "export").stdout
        time.sleep(3)
        done = cli(target.address, "import", stream)
        assert done.returncode == 0 and target.stats()["writes"] == 0
        assert (b"1 had expired" in done.stderr) == (b"brief" in stream)


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda stream: b"", "is empty"),
        (lambda stream: stream[:-1], "cut short"),
        (gzip.compress, "decompress it first"),
        (lambda stream: stream.replace(b"\n", b"\r\n"), "as binary"),
        (lambda stream: stream.decode("latin-1").encode("utf-16"), "as binary"),
        (lambda stream: stream.replace(b"value", b"valve"), "damaged"),
    ],
)
def test_a_spoiled_export_is_refused_with_the_cause(change, message):
    with Server() as server:
        assert server.cli("set", "key", "value").returncode == 0
        done = cli(server.address, "import", change(cli(server.address, "export").stdout))
        assert done.returncode == 2 and message in done.stderr.decode()
        assert server.cli("get", "key").stdout == "value"


def test_a_value_that_does_not_fit_is_named_and_the_rest_are_stored():
    with Server() as source, Server("--memory=2MiB") as target:
        fill(source.address)
        done = cli(target.address, "import", cli(source.address, "export").stdout)
        assert done.returncode == 2 and b"1 did not fit" in done.stderr
        assert b"'large'" in done.stderr and target.stats()["records"] == len(RECORDS) - 1
