"""The client library's calls on a cluster, through the Python package."""

import asyncio
import os

import leasekv
import pytest
from cluster_support import Cluster
from support import PATIENCE

KEYS = [f"key{i}" for i in range(3000)]


@pytest.fixture(scope="module")
def cluster(etcd):
    with Cluster(etcd, "clients", "--read_lease_term=1s") as cluster:
        cluster.join(3)
        yield cluster


@pytest.fixture(params=["shm", "tcp"])
def client(cluster, request):
    with leasekv.Client(cluster.address, transport=request.param, timeout=PATIENCE) as client:
        client.flush()
        yield client


def test_batches_have_a_result_for_each_key_in_order(client):
    values = {key: key.encode() * (9000 if i % 500 == 0 else 1) for i, key in enumerate(KEYS[::2])}
    client.set_many([(key, "first") for key in values] + list(values.items()))
    for _ in range(2):
        assert client.get_many(KEYS) == [values.get(key) for key in KEYS]
    assert client.exists_many(KEYS) == [key in values for key in KEYS]
    assert client.longest_prefix([*values, "none"], lease_for=1) == len(values)
    buffers = {key: bytearray(100000) for key in KEYS[:40]}
    assert client.get_many_into(buffers) == [
        len(values[key]) if key in values else None for key in buffers
    ]
    assert client.get_or_load("none", lambda: "loaded") == client.get("none") == b"loaded"


def test_an_atomic_batch_needs_one_tag(cluster, client):
    apart = [leasekv.AtomicWrite.set(key, "value") for key in KEYS[:5]]
    pytest.raises(leasekv.InvalidArgument, client.write_atomically, apart).match("one {tag}")
    with leasekv.Client(cluster.servers[0].address, timeout=PATIENCE) as direct:
        pytest.raises(leasekv.InvalidArgument, direct.write_atomically, apart).match("one {tag}")
    assert client.keys() == []
    for tag in range(10):
        keys = [f"{key}{{{tag}}}" for key in KEYS[:5]]
        assert client.write_atomically(leasekv.AtomicWrite.set(key, key * 1000) for key in keys)
        assert client.get_many(keys) == [key.encode() * 1000 for key in keys]


def test_keys_are_listed_and_deleted_on_every_member(client):
    client.set_many(dict.fromkeys([*KEYS, "other"], "value"))
    assert sorted(client.keys("key")) == sorted(key.encode() for key in KEYS)
    assert client.delete_many(KEYS[:100]) == [True] * 100
    assert client.delete_prefix("key") == len(KEYS) - 100 and client.keys() == [b"other"]


def test_a_stopped_server_holds_up_only_the_tasks_that_need_it(cluster, client):
    client.set_many({key: "value" for key in KEYS[:100]})
    own = cluster.servers[0].cli("keys").stdout.split()
    others = set(KEYS[:100]) - set(own)

    async def main():
        options = {"transport": client.transport, "timeout": PATIENCE}
        async with leasekv.AsyncClient(cluster.address, **options) as shared:
            with cluster.servers[0].frozen():
                waiting = asyncio.create_task(shared.exists(own[0]))
                assert all(await asyncio.gather(*map(shared.exists, others)))
                assert not waiting.done()
            assert await waiting

    asyncio.run(main())


def test_a_stopped_server_fails_only_its_own_keys_in_a_batch(cluster, client):
    client.set_many({key: "old" for key in KEYS})
    own = set(cluster.servers[0].cli("keys").stdout.split())
    with leasekv.Client(cluster.address, transport="tcp", timeout=1.5) as impatient:
        impatient.get_many(KEYS[:100])
        with cluster.servers[0].frozen():
            with pytest.raises(leasekv.UnknownOutcome) as writes:
                impatient.set_many({key: "new" for key in KEYS})
            with pytest.raises(leasekv.DeadlineExceeded, match=cluster.servers[0].address) as reads:
                impatient.get_many(KEYS)
    assert set(writes.value.keys) == set(reads.value.keys) == own
    assert set(client.get_many(set(KEYS) - own)) == {b"new"}


def test_connecting_to_a_stopped_server_holds_up_no_other(cluster, client):
    client.set_many({key: "value" for key in KEYS[:100]})
    own = cluster.servers[0].cli("keys").stdout.split()
    with cluster.servers[0].frozen():
        fresh = leasekv.Client(cluster.address, timeout=2)
        with pytest.raises(leasekv.DeadlineExceeded) as failure:
            fresh.get_many(own + KEYS[:100])
    assert set(failure.value.keys) == set(own)


def test_a_local_cache_and_a_forked_child_follow_the_keys(cluster, client):
    client.set_many({key: "old" for key in KEYS[:20]})
    cache = leasekv.LocalCache()
    with pytest.raises(leasekv.Unavailable):
        leasekv.Client(cluster.address + "-mistyped", local_cache=cache)
    with leasekv.Client(cluster.address, local_cache=cache, timeout=PATIENCE) as caching:
        while caching.counters()["local_hits"] < 100:
            assert set(caching.get_many(KEYS[:20])) == {b"old"}
        if (pid := os.fork()) == 0:
            try:
                caching.set_many({key: "new" for key in KEYS[:20]})
            finally:
                os._exit(0)
        os.waitpid(pid, 0)
        assert set(caching.get_many(KEYS[:20])) == {b"new"}
