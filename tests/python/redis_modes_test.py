"""The Redis port on a cache, a store, a disk cache and a cluster."""

import concurrent.futures
import contextlib
import random

import pytest
from cluster_support import Cluster
from redis_support import Failure, RedisServer, Resp
from support import free_port

CROSSSLOT = Failure("CROSSSLOT Keys in request don't hash to the same slot")


@contextlib.contextmanager
def members(etcd, name, count):
    with Cluster(etcd, name, "--redis_port=0") as cluster:
        cluster.join(count)
        yield cluster, [server.port_of("redis protocol") for server in cluster.servers]


@pytest.fixture(scope="module", params=["cache", "store", "disk cache", "cluster"])
def running(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("redis")
    if request.param == "cluster":
        with members(request.getfixturevalue("etcd"), "modes", 3) as (_, ports):
            yield ports
        return
    flags = {
        "cache": [],
        "store": ["--memory=2MiB", f"--data_dir={folder}/data"],
        "disk cache": ["--memory=8MiB", f"--cache_dir={folder}", "--cache_dir_size=128MiB"],
    }
    with RedisServer(*flags[request.param]) as server:
        yield [server.redis_port]


@pytest.fixture
def ports(running):
    with Resp(running[0]) as call:
        assert call("FLUSHALL") == "OK"
    return running


def scan(call, *options, between=lambda: None):
    cursor, keys = 0, set()
    while True:
        cursor, page = call("SCAN", cursor, *options)
        assert int(cursor) < 2**53
        keys.update(page)
        if cursor == b"0":
            return keys
        between()


def value_of(key):
    return random.Random(key).randbytes(10_000)


def fill(call, count):
    """With more than the memory of a store or a disk cache holds."""
    keys = [b"{tag}%d" % number if number < 20 else b"key:%d" % number for number in range(count)]
    assert set(call.pipeline([["SET", key, value_of(key)] for key in keys])) == {"OK"}
    return keys


def test_every_key_is_found_wherever_it_is(ports):
    with Resp(ports[0]) as call, Resp(ports[-1]) as other:
        keys = fill(call, 1200)
        assert other("MGET", *keys[:200], "absent") == [*map(value_of, keys[:200]), None]
        assert other("MGET", *keys) == [*map(value_of, keys)]
        assert other("EXISTS", *keys) == other("DBSIZE") == len(keys)
        assert scan(other) == set(other("KEYS", "*")) == set(keys) and other("RANDOMKEY") in keys
        assert scan(other, "MATCH", "key:11?") == {b"key:11%d" % digit for digit in range(10)}
        replies = other.pipeline([["MULTI"], ["RENAME", keys[0], "{tag}new"], ["STRLEN", keys[1]],
                                  ["SETRANGE", keys[2], 9_999, "end"], ["EXEC"]])
        assert replies[-1] == ["OK", 10_000, 10_002]
        assert call("MGET", keys[0], "{tag}new") == [None, value_of(keys[0])]
        assert other("DEL", *keys) == len(keys) - 1 and call("KEYS", "*") == [b"{tag}new"]


def test_databases_are_listed_and_flushed_apart(ports):
    with Resp(ports[0]) as call:
        for database, count in (0, 900), (1, 30), (15, 40):
            call("SELECT", database)
            fill(call, count)
            call.pipeline([["SET", "", database], ["SET", b"\xff\xff", database]])

        def sizes():
            return [call.pipeline([["SELECT", each], ["DBSIZE"]])[1] for each in (0, 1, 2, 15)]

        assert sizes() == [902, 32, 0, 42]
        assert call.pipeline([["SELECT", 1], ["FLUSHDB"], ["GET", ""]]) == ["OK", "OK", None]
        assert sizes() == [902, 0, 0, 42]
        assert call.pipeline([["SELECT", 0], ["FLUSHDB"], ["GET", "{tag}0"]]) == ["OK", "OK", None]
        assert sizes() == [0, 0, 0, 42] and call("GET", "") == b"15"


def test_a_date_reads_back_as_it_was_given(ports):
    with Resp(ports[0]) as call:
        date = (int(call("TIME")[0]) + 1000) * 1000 + 7
        for key in range(10):
            assert call("SET", key, "v", "PXAT", date) == "OK" and call("PEXPIRETIME", key) == date
            assert call("EXPIREAT", key, 1) == 1 and call("GET", key) is None


def test_transactions_keep_a_sum_for_every_reader(ports):
    accounts = [f"{{bank}}{number}" for number in range(4)]

    def work(number):
        dice = random.Random(number)
        with Resp(ports[number % len(ports)]) as call:
            for _ in range(60):
                giver, taker = dice.sample(accounts, 2)
                call.pipeline([["MULTI"], ["DECRBY", giver, 7], ["INCRBY", taker, 7], ["EXEC"]])
                assert sum(int(each or 0) for each in call("MGET", *accounts)) == 0
                done = None
                while not done:
                    count = int(call.pipeline([["WATCH", "count"], ["GET", "count"]])[1] or 0)
                    done = call.pipeline([["MULTI"], ["SET", "count", count + 1], ["EXEC"]])[-1]

    with concurrent.futures.ThreadPoolExecutor() as pool:
        list(pool.map(work, range(4)))
    with Resp(ports[0]) as call:
        assert call("GET", "count") == b"240"


def test_a_tracking_client_hears_of_a_write_by_any_way(ports):
    with Resp(ports[0], protocol=3) as reader, Resp(ports[-1]) as writer:
        reader("CLIENT", "TRACKING", "ON")
        for key in range(10):
            reader("GET", key)
            writer("MSET" if key % 2 else "SET", key, "new")
        reader("PING")
        assert [push[1] for push in reader.pushes] == [[b"%d" % key] for key in range(10)]


def test_a_transaction_on_a_store_may_load_far_more_than_its_memory(tmp_path):
    with RedisServer("--memory=2MiB", f"--data_dir={tmp_path}/data") as server:
        with Resp(server.redis_port) as call:
            keys = range(10_000)
            call.pipeline([["SET", key, bytes(1000)] for key in keys])
            assert call.pipeline([["MULTI"], ["DEL", *keys], ["EXEC"]])[-1] == [len(keys)]


def test_a_cluster_refuses_an_atomic_command_across_shards(etcd):
    with members(etcd, "refuses", 2) as (_, ports), Resp(ports[0]) as call:
        assert call("SET", "a", "old") == "OK"
        for words in ["MSET", "a", 1, "b", 1], ["MSETNX", "b", 1, "c", 1], ["RENAME", "a", "b"]:
            assert call(*words) == CROSSSLOT
        assert call.pipeline([["MULTI"], ["DEL", "a"], ["SET", "b", 1], ["EXEC"]])[-1] == CROSSSLOT
        assert call("KEYS", "*") == [b"a"] and call("GET", "a") == b"old"
        large = bytes(200_000)
        for tag in range(8):
            first, second = f"{{{tag}}}a", f"b{{{tag}}}"
            assert call("MSET", first, large, second, 1) == "OK"
            assert call("MGET", first, second) == [large, b"1"]


def test_a_scan_misses_no_key_while_a_member_joins(etcd):
    with members(etcd, "joins", 2) as (cluster, ports), Resp(ports[0]) as call:
        keys = {b"key:%d" % number for number in range(2000)}
        call.pipeline([["SET", key, 1] for key in keys])
        steps = iter(range(10**6))
        assert scan(call, "COUNT", 50, between=lambda: next(steps) == 25 and cluster.join()) == keys
        assert len(cluster.servers) == 3


@pytest.mark.parametrize("flag", ["--data_dir", "--state_dir"])
def test_databases_outlast_a_restart(flag, tmp_path):
    flags = f"{flag}={tmp_path}/kept", f"--port={free_port()}", f"--redis_port={free_port()}"
    with RedisServer(*flags) as server, Resp(server.redis_port) as call:
        assert call.pipeline([["SELECT", 4], ["MSET", "a", 1, "", 2]]) == ["OK", "OK"]
    with RedisServer(*flags) as server, Resp(server.redis_port) as call:
        replies = call.pipeline([["DBSIZE"], ["SELECT", 4], ["MGET", "a", ""], ["DBSIZE"]])
        assert replies == [0, "OK", [b"1", b"2"], 2]
