"""Commands on the memcached port that wait together, for the disk or for other members."""

import socket

import pytest
from cluster_support import Cluster
from memcached_differential_test import Commands, Side
from support import Server, eventually, store

KEYS = [b"key%d" % number for number in range(100)]


def hit(key, value):
    return b"VALUE %s 0 %d\r\n%s\r\n" % (key, len(value), value)


def value_of(key):
    """Every tenth is too long to be fetched ahead of its turn."""
    return key * (10_000 if key.endswith(b"7") else 3)


@pytest.fixture
def on_disk(tmp_path):
    with Server(f"--data_dir={tmp_path}", "--memcached_port=0") as server:
        yield server


def test_pipelined_sets_share_their_syncs(on_disk):
    with on_disk.memcached() as port:
        port.exchange()
        before = on_disk.stats()["disk_syncs"]
        sets = [store(key, b"%d" % turn) for turn in range(10) for key in KEYS]
        assert port.exchange(b"".join(sets)) == b"STORED\r\n" * len(sets)
        assert on_disk.stats()["disk_syncs"] - before < len(sets) / 5
        assert port.exchange(b"get key0 key99\r\n") == (
            hit(b"key0", b"9") + hit(b"key99", b"9") + b"END\r\n")


@pytest.mark.parametrize("seed", range(3))
def test_a_store_answers_any_pipeline_as_a_cache_does(on_disk, seed):
    commands = Commands(seed, [0, 1, 5, 100] * 3 + [16_348, 16_349, 70_000])
    with Server("--memcached_port=0") as cache, \
            Side(cache.port_of("memcached protocol")) as expected, \
            Side(on_disk.port_of("memcached protocol")) as got:
        for _ in range(15):
            batch = commands.draw(60)
            assert got.send(batch) == expected.send(batch), [command[:80] for command in batch]


@pytest.mark.parametrize("end", [b"quit\r\n", b""])
def test_sets_are_answered_before_the_connection_ends(on_disk, end):
    with on_disk.memcached() as port:
        port.socket.sendall(b"".join(store(key, b"v") for key in KEYS) + b"bogus\r\n" * 5 + end)
        port.socket.shutdown(socket.SHUT_WR)
        assert port.read_until() == b"STORED\r\n" * len(KEYS) + b"ERROR\r\n" * 5


def test_a_get_of_many_keys_from_the_disk_keeps_their_order(tmp_path):
    flags = f"--data_dir={tmp_path}", "--memcached_port=0"
    with Server(*flags) as server, server.memcached() as port:
        port.exchange(b"".join(store(key, value_of(key)) for key in KEYS))
    with Server(*flags) as server, server.memcached() as port:
        assert port.exchange(b"get absent %s key0\r\n" % b" ".join(KEYS)) == b"".join(
            hit(key, value_of(key)) for key in [*KEYS, b"key0"]) + b"END\r\n"


def test_a_member_asks_the_others_for_many_keys_at_once(etcd):
    with Cluster(etcd, "ahead", "--etcd_lease=60s") as cluster:
        cluster.join(3)
        asked, stopped, running = cluster.servers
        with asked.memcached() as port:
            port.exchange(b"".join(store(key, value_of(key)) for key in KEYS))
            get = b"get %s\r\n" % b" ".join(KEYS)
            everything = b"".join(hit(key, value_of(key)) for key in KEYS) + b"END\r\n"
            assert port.exchange(get, get) == everything * 2
            served = running.stats()["served_gets"]
            share = served // 2
            with stopped.frozen():
                port.socket.sendall(get)
                # Its large values wait for their turn, which comes after the stopped member's keys.
                eventually(lambda: running.stats()["served_gets"] >= served + share - 10 > served)
            assert port.read_until(b"END\r\n") == everything
