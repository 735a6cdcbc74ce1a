"""Calls that must behave alike in Client and in AsyncClient."""

import asyncio
import contextlib

import leasekv
import numpy as np
import pytest
from support import PATIENCE, Server


@pytest.fixture(scope="module")
def server():
    with Server("--memory=128MiB") as server:
        yield server


class Awaiting:
    """Runs each call of an AsyncClient to its end."""

    def __init__(self, client, loop):
        self.client, self.loop = client, loop

    def __getattr__(self, name):
        method = getattr(self.client, name)
        return lambda *args, **kwargs: self.loop.run_until_complete(method(*args, **kwargs))


@pytest.fixture(params=["blocking-shm", "blocking-tcp", "asyncio-shm", "asyncio-tcp"])
def connect(request):
    api, transport = request.param.split("-")
    with contextlib.closing(asyncio.new_event_loop()) as loop, contextlib.ExitStack() as opened:

        def connect(address):
            options = {"transport": transport, "timeout": PATIENCE}
            if api == "blocking":
                client = leasekv.Client(address, **options)
            else:
                client = Awaiting(leasekv.AsyncClient(address, **options), loop)
            return opened.enter_context(contextlib.closing(client))

        yield connect


@pytest.fixture
def client(server, connect):
    client = connect(server.address)
    client.flush()
    return client


def test_single_keys(client):
    assert client.set("key", "1", flags=7) is None and not client.add("key", "late")
    record = client.get_record("key")
    assert (record.value, record.flags) == (b"1", 7)
    assert client.compare_and_set("key", "2", record.version)
    assert not client.compare_and_set("key", "late", record.version)
    assert client.append("key", "0") and client.prepend("key", "1")
    assert (client.increment("key", 5), client.decrement("key")) == (125, 124)
    assert client.longest_prefix(["key", "absent"]) == client.stats()["records"] == 1
    assert client.delete("key") and not client.exists("key") and client.get("key") is None


def test_write_atomically(client):
    write = leasekv.AtomicWrite
    large = np.arange(100000)
    assert client.write_atomically([write.set("a", "1", ttl=600, flags=7), write.add(b"b", large)])
    record = client.get_record("a")
    assert (record.value, record.flags, client.get("b")) == (b"1", 7, large.tobytes())
    assert 0 < client.get_ttl("a") <= 600
    for condition in (write.add("a", "2"), write.check("absent"), write.set("a", "2", version=1),
                      write.delete("a", version=1)):
        assert client.write_atomically([write.delete("b"), condition]) is False
    with pytest.raises(leasekv.InvalidArgument, match="write 1 of the batch"):
        client.write_atomically([write.delete("b"), write.set("", "2")])
    pytest.raises(TypeError, client.write_atomically, [write.delete("b"), ("a", "2")])
    pytest.raises(TypeError, client.write_atomically, [write.delete("b"), write.set("a", None)])
    assert client.exists("b") and client.write_atomically([])
    assert client.write_atomically([write.check("a", version=record.version), write.delete("b")])
    assert client.keys() == [b"a"]


def test_an_atomic_batch_must_be_on_one_server_of_a_list(connect):
    with Server() as first, Server() as second:
        client = connect(f"{first.address},{second.address}")
        keys = [f"{{tag}}{number}" for number in range(40)]
        with pytest.raises(leasekv.InvalidArgument, match="different servers of the list"):
            client.write_atomically([leasekv.AtomicWrite.set(key, "new") for key in keys])
        assert client.keys() == []
        together = []
        for key in keys:
            client.set(key, "old")
            if first.stats()["records"] > len(together):
                together.append(key)
        assert client.write_atomically([leasekv.AtomicWrite.set(key, "new") for key in together])
        assert client.get_many(keys) == [b"new" if key in together else b"old" for key in keys]


def test_delete_many(client):
    client.set_many({"a": "1", "b": "2", "kept": "3"})
    assert client.delete_many(["a", "absent", b"b", "a"]) == [True, False, True, False]
    assert client.delete_many([]) == [] and client.keys() == [b"kept"]
    with pytest.raises(leasekv.InvalidArgument) as failure:
        client.delete_many(["", "kept"])
    assert failure.value.keys == [""] and not client.exists("kept")


def test_keys_and_delete_prefix(client):
    keys = [b"user/\xff%d" % number for number in range(5000)]  # Several pages.
    client.set_many(dict.fromkeys([*keys, "use"], "value"))
    assert sorted(client.keys("user/")) == sorted(keys) and client.keys(prefix="none") == []
    pytest.raises(leasekv.InvalidArgument, client.delete_prefix, "").match("flush")
    assert (client.delete_prefix("user/"), client.delete_prefix("user/")) == (len(keys), 0)
    assert client.keys() == [b"use"]


def test_get_records(client):
    client.set("a", "1", flags=5)
    client.set("b", "", flags=2**32 - 1)
    a, absent, b = client.get_records(["a", "absent", "b"])
    assert (a.value, a.flags, absent, b.value, b.flags) == (b"1", 5, None, b"", 2**32 - 1)
    assert client.compare_and_set("a", "2", a.version)


def test_a_ttl_can_be_read_and_none_means_no_expiry(client):
    assert client.get_ttl("key") is None
    for clear in (
        lambda: client.set("key", "v", ttl=None),
        lambda: client.set_many({"key": "v"}, ttl=None),
        lambda: client.put_from("key", b"v", ttl=None),
        lambda: client.put_many_from({"key": b"v"}, ttl=None),
        lambda: client.compare_and_set("key", "v", client.get_record("key").version, ttl=None),
        lambda: client.delete("key") and client.add("key", "v", ttl=None),
        lambda: client.touch("key", None),
        lambda: client.get_and_touch("key", ttl=None),
    ):
        client.set("key", "v", ttl=1000)
        assert 1000 - PATIENCE < client.get_ttl("key") <= 1000
        clear()
        assert client.get_ttl("key") == 0


def test_a_loaded_value_takes_its_ttl(client):
    loader = (lambda: asyncio.sleep(0, "v")) if isinstance(client, Awaiting) else lambda: "v"
    assert client.get_or_load("a", loader, ttl=None) == client.get_or_load("b", loader, ttl=1000)
    assert client.get("a") == b"v" and client.get_ttl("a") == 0 < client.get_ttl("b")


@pytest.mark.parametrize("registered", [False, True])
def test_get_rows_into(client, registered):
    source = np.random.default_rng(1).random((4, 10_000))
    rows = np.zeros_like(source)
    if registered:
        client.register(rows)
    client.put_many_from({"a": source[0], "b": source[1], "short": source[3, :5]})
    assert client.get_rows_into(["a", "b", "absent", "short"], rows) == [80_000, 80_000, None, 40]
    assert (rows[:2] == source[:2]).all() and (rows[3, :5] == source[3, :5]).all()
    assert client.get_rows_into([], rows[:0]) == []
    if registered:
        client.unregister(rows)
        pytest.raises(leasekv.InvalidArgument, client.unregister, rows)


def test_rows_that_do_not_fit_are_refused(client):
    client.set_many({"a": "1234", "long": "12345"})
    for rows in np.zeros((4, 4), np.uint8), bytearray(9):
        pytest.raises(ValueError, client.get_rows_into, ["a", "a"], rows).match("one row for each")
    pytest.raises(ValueError, client.get_rows_into, ["a"], bytes(4)).match("read-only")
    with pytest.raises(leasekv.InvalidArgument, match="give a larger one") as failure:
        client.get_rows_into(["long", "a"], flat := bytearray(8))
    assert failure.value.keys == ["long"] and flat[4:] == b"1234"


def test_a_staged_batch_of_several_groups(client):
    source = np.random.default_rng(1).integers(0, 256, (40, 2, 1 << 19), np.uint8)
    target = np.zeros_like(source)
    client.put_many_from({f"{i}": list(parts) for i, parts in enumerate(source)})
    sizes = client.get_many_into({f"{i}": list(parts) for i, parts in enumerate(target)})
    assert sizes == [1 << 20] * 40 and (target == source).all()


def test_leases(client):
    client.set("key", "v", ttl=1000)
    assert 1000 - PATIENCE < client.leases("key")["ttl_s"] <= 1000
    assert client.leases("absent") is None


def test_backup(connect, tmp_path):
    with Server(f"--data_dir={tmp_path}/data", f"--backup_dir={tmp_path}/backups") as store:
        client = connect(store.address)
        client.set("key", "kept")
        assert client.backup("first") is None
        pytest.raises(leasekv.Error, client.backup, "first").match("use another name")
    with Server(f"--data_dir={tmp_path}/backups/first") as restored:
        assert connect(restored.address).get("key") == b"kept"


def test_the_code_of_a_server_that_is_too_old_has_its_own_error():
    assert type(leasekv.errors._make(13, "", [])) is leasekv.Unsupported
