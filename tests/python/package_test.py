"""The Python package."""

import array
import asyncio
import concurrent.futures
import contextlib
import ctypes
import json
import mmap
import os
import select
import signal
import socket
import struct
import sys
import textwrap
import threading
import time
import types

import leasekv
import numpy as np
import pytest
from support import PATIENCE, ROOT, Server, eventually, free_port, listening, run


@pytest.fixture(scope="module")
def server():
    with Server("--read_lease_term=1s") as server:
        yield server


@pytest.fixture(params=["shm", "tcp"])
def client(server, request):
    with leasekv.Client(server.address, transport=request.param, timeout=PATIENCE) as client:
        client.flush()
        assert client.transport == request.param
        yield client


READ_ONLY = mmap.mmap(-1, 4096, prot=mmap.PROT_READ)


class Tensor:
    """Has DLPack and no buffer protocol, as PyTorch's tensors do."""

    def __init__(self, values, device=1):
        self.__dlpack__ = values.__dlpack__
        self.__dlpack_device__ = lambda: (device, 0)


class OldTensor:
    """From a library that predates DLPack 1.0, and so cannot say whether it is read-only."""

    def __init__(self, values):
        self.values = values

    def __dlpack__(self, stream=None):
        return self.values.__dlpack__()

    def __dlpack_device__(self):
        return 1, 0


class VersionedTensor:
    """Bytes in a capsule of DLPack 1.0, which older NumPy cannot make."""

    READ_ONLY, COPIED = 1, 2
    NAME = b"dltensor_versioned"

    def __init__(self, values, flags=0, major=1):
        self.values = values
        self.shape = ctypes.c_int64(values.nbytes)
        head = struct.pack("IIPPQ", major, 0, 0, 0, flags)
        tensor = values.ctypes.data, 1, 0, 1, 1, 8, 1, ctypes.addressof(self.shape), 0, 0
        self.managed = ctypes.create_string_buffer(head + struct.pack("PiiiBBHPPQ", *tensor))

    def __dlpack__(self, *, max_version):
        assert max_version[0] == 1
        signature = ctypes.PYFUNCTYPE(ctypes.py_object, *[ctypes.c_char_p] * 3)
        return signature(("PyCapsule_New", ctypes.pythonapi))(self.managed, self.NAME, None)

    def __dlpack_device__(self):
        return 1, 0


def in_child(check):
    if (pid := os.fork()) == 0:
        try:
            os._exit(0 if check() else 1)
        finally:
            os._exit(2)
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]) == 0


def becomes_local(cached, value):
    before = cached.counters()["local_hits"]
    eventually(lambda: cached.get("key") != value or cached.counters()["local_hits"] > before)
    return cached.get("key") == value


def test_single_keys(client):
    client.set("é", "ü", flags=7)
    record = client.get_record("é".encode())
    assert (record.value, record.flags) == ("ü".encode(), 7)
    assert not client.add("é", b"late") and client.add(b"\0\xff", bytearray())
    assert client.get(b"\0\xff") == b"" and client.get("absent") is None
    assert client.compare_and_set("é", b"1", record.version)
    assert not client.compare_and_set("é", b"late", record.version)
    assert client.append("é", "0") and client.prepend("é", memoryview(b"2"))
    assert (client.increment("é"), client.decrement("é", 11), client.increment("absent")) == (
        211,
        200,
        None,
    )
    assert client.get_and_touch("é", 1e-9) == b"200" and not client.touch("absent", 1)
    eventually(lambda: not client.exists("é"))
    assert client.delete(b"\0\xff") and not client.delete(b"\0\xff")


def test_batches(client):
    items = {f"key-{number}": b"%d" % number for number in range(10_000)}
    client.set_many(items, ttl=100)
    assert client.get_many(key for key in [*items, "absent"]) == [*items.values(), None]
    assert client.exists_many(["absent", b"key-1"]) == [False, True] and client.get_many([]) == []
    assert client.longest_prefix([*items, "absent", "key-1"], lease_for=0.1) == len(items)
    with pytest.raises(leasekv.InvalidArgument, match="1 to 1024 bytes") as failure:
        client.set_many([("", b"1"), ("good", b"2"), ("k" * 2000, b"3")])
    assert failure.value.keys == ["", "k" * 2000] and client.get("good") == b"2"


@pytest.mark.parametrize(
    "view",
    [
        lambda values: values,
        memoryview,
        Tensor,
        lambda values: (values.ctypes.data, values.nbytes),
        lambda values: [
            values[:1],
            Tensor(values[1:3]),
            (values[3:].ctypes.data, values[3:].nbytes),
        ],
    ],
    ids=["numpy", "memoryview", "dlpack", "address", "list"],
)
@pytest.mark.parametrize("registered", [False, True])
def test_every_kind_of_buffer(client, view, registered):
    source, target = both = np.zeros((2, 8, 50_000), np.float32)
    source[:] = np.random.default_rng(1).random(source.shape)
    if registered:
        client.register(both)
    client.put_from("block", view(source))
    assert client.get("block") == source.tobytes()
    assert client.get_into("block", view(target)) == source.nbytes and (target == source).all()
    assert client.get_into("absent", view(target)) is None
    with pytest.raises(leasekv.InvalidArgument, match="give a larger one"):
        client.get_into("block", view(target[:7]))


def test_a_batch_of_mixed_buffers(client):
    client.put_many_from({"a": b"aaaa", "b": [b"b", array.array("B", b"cd")], "empty": []})
    whole, head, tail = (ctypes.c_char * 9)(), bytearray(2), bytearray(2)
    targets = [("b", [head, tail]), ("absent", bytearray(1)), ("a", whole), ("empty", bytearray())]
    assert client.get_many_into(targets) == [3, None, 4, 0]
    assert (whole.raw[:4], head, tail[:1]) == (b"aaaa", b"bc", b"d")


def test_a_registered_buffer_cannot_move(client):
    buffer = bytearray(100)
    client.register(buffer)
    with pytest.raises(BufferError):
        buffer.clear()
    with pytest.raises(ValueError, match="registered already"):
        client.register(memoryview(buffer)[10:])
    client.unregister(buffer)
    buffer.clear()


@pytest.mark.parametrize(
    "buffer, message",
    [
        (b"frozen", "read-only"),
        (np.zeros((4, 4)).T, "not contiguous"),
        (Tensor(np.zeros(8)[::2]), "not contiguous"),
        (Tensor(np.zeros(8), device=2), "GPU memory is not supported"),
        ((4096, 100), "not this process's host memory"),
        (np.empty(2, object), "holds Python objects"),
        (np.zeros(2, [("a", "f8"), ("b", object)]), "holds Python objects"),
        (np.frombuffer(READ_ONLY, np.uint8).__array_interface__["data"][:1] + (9,), "read-only"),
        ("text", "must be bytes-like"),
    ],
)
def test_a_bad_buffer_is_refused(client, buffer, message):
    client.set("key", b"v")
    with pytest.raises((ValueError, TypeError), match=message):
        client.get_into("key", buffer)
    assert client.get("key") == b"v"


@pytest.mark.parametrize(
    "view, message",
    [
        (OldTensor, "may be read-only"),
        (lambda values: VersionedTensor(values, VersionedTensor.READ_ONLY), "is read-only"),
        (lambda values: VersionedTensor(values, VersionedTensor.COPIED), "only a copy"),
    ],
)
def test_a_tensor_not_known_to_be_writable_is_only_read(client, view, message):
    values = np.frombuffer(bytearray(b"kept"), np.uint8)
    client.set("key", b"lost")
    for call in (
        lambda: client.get_into("key", view(values)),
        lambda: client.get_into("key", [bytearray(1), view(values)]),
        lambda: client.get_many_into({"key": view(values)}),
        lambda: client.register(view(values)),
    ):
        pytest.raises(leasekv.InvalidArgument, call).match(message)
    client.put_from("key", view(values))
    assert client.get("key") == values.tobytes() == b"kept"


def test_a_tensor_known_to_be_writable_is_filled(client, monkeypatch):
    class OldTorchTensor(OldTensor):
        pass

    monkeypatch.setitem(sys.modules, "torch", types.SimpleNamespace(Tensor=OldTorchTensor))
    client.set("key", b"value")
    for view in VersionedTensor, OldTorchTensor:
        values = np.zeros(5, np.uint8)
        assert client.get_into("key", view(values)) == 5 and values.tobytes() == b"value"
    with pytest.raises(leasekv.InvalidArgument, match="DLPack 2"):
        client.get_into("key", VersionedTensor(values, major=2))


def test_a_batch_of_addresses_is_checked_page_by_page(client):
    page = mmap.PAGESIZE
    values = np.frombuffer(mmap.mmap(-1, 3 * page), np.uint8)
    start = values.ctypes.data
    assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(start + page), page, mmap.PROT_READ) == 0
    client.set("key", b"12345678")
    around = [("key", (start + offset, 8)) for offset in (2 * page, 0, 16, page - 8)]
    assert client.get_many_into(around) == [8] * 4
    assert values[page - 8:page].tobytes() == values[2 * page:][:8].tobytes() == b"12345678"
    for offset in (page - 7, page + 100, 2 * page - 1):
        with pytest.raises(leasekv.InvalidArgument, match="read-only"):
            client.get_many_into([*around, ("key", (start + offset, 8))])


@pytest.mark.parametrize("size", [3 * mmap.PAGESIZE, 32 << 20])
def test_every_page_of_a_target_must_be_writable(client, size):
    values = np.frombuffer(mmap.mmap(-1, size), np.uint8)
    views = (values.ctypes.data, size), VersionedTensor(values)
    client.set("key", bytes(2 * mmap.PAGESIZE))
    assert [client.get_into("key", view) for view in views] == [2 * mmap.PAGESIZE] * 2
    second_page = ctypes.c_void_p(values.ctypes.data + mmap.PAGESIZE)
    assert ctypes.CDLL(None).mprotect(second_page, mmap.PAGESIZE, mmap.PROT_READ) == 0
    for view in views:
        pytest.raises(leasekv.InvalidArgument, client.get_into, "key", view).match("read-only")


def test_free_ports_differ_within_and_between_processes():
    ours = [free_port() for _ in range(200)]
    script = "from support import free_port; print(*(free_port() for _ in range(600)))"
    theirs = run(sys.executable, "-B", "-c", script, cwd=ROOT / "tests/python").stdout.split()
    assert len({*ours, *map(int, theirs)}) == 800


def test_failures_are_exceptions_of_the_usual_kinds(server, client):
    for call in (
        lambda: client.get(1),
        lambda: client.set("key", 1),
        lambda: client.set("key", np.int64(1)),
        lambda: client.get_many("key"),
        lambda: client.set("key", (4096, 1)),
        lambda: client.set_many(["ab"]),
    ):
        pytest.raises(TypeError, call)
    for options in ({"ttl": -1}, {"ttl": float("nan")}, {"ttl": float("inf")}, {"lease_for": 61}):
        pytest.raises(ValueError, client.set, "key", b"v", **options)
    pytest.raises(leasekv.NoRoom, client.set, "key", bytes(40 << 20))
    pytest.raises(ConnectionError, leasekv.Client, f"127.0.0.1:{free_port()}")
    hasty = leasekv.Client(server.address, transport="tcp", timeout=0.3)
    with server.frozen():
        pytest.raises(leasekv.UnknownOutcome, hasty.set, "key", b"v")
        pytest.raises(TimeoutError, hasty.get, "key")
    client.close()
    with pytest.raises(leasekv.Error, match="closed"):
        client.get("key")


def test_not_leased_never_hides_a_value_that_was_not_stored():
    with Server("--memory=4MiB") as small, leasekv.Client(small.address) as client:
        blocks = {f"block-{number}": bytes(100_000) for number in range(60)}
        pytest.raises(leasekv.NotLeased, client.set_many, blocks, lease_for=60)
        with pytest.raises(leasekv.NoRoom) as failure:
            client.set_many({**blocks, "huge": bytes(8 << 20)}, lease_for=60)
        assert failure.value.keys == ["huge"]


def test_a_long_batch_can_be_cancelled_between_its_parts(server):
    cancelled = False
    with leasekv.Client(server.address, timeout=PATIENCE, cancelled=lambda: cancelled) as client:
        client.flush()
        cancelled = True
        with pytest.raises(leasekv.Error) as failure:
            client.put_many_from([(f"{number}", READ_ONLY) for number in range(20_000)])
        cancelled = False
        assert "19999" in failure.value.keys and not client.exists("19999")


def test_a_signal_handler_may_close_the_client_that_it_interrupts(server, client):
    signal.signal(signal.SIGUSR1, lambda *_: (client.close(), sys.exit(0)))
    threading.Timer(0.2, os.kill, [os.getpid(), signal.SIGUSR1]).start()
    with server.frozen():
        pytest.raises(SystemExit, client.exists, "key")
    pytest.raises(leasekv.InvalidArgument, client.get, "key")


def test_a_task_that_is_cancelled_twice_is_over_only_when_its_buffer_is_free(server):
    async def use():
        async with leasekv.AsyncClient(server.address, transport="tcp", timeout=PATIENCE) as client:
            await client.set("key", b"late")
            buffer = bytearray(4)
            with server.frozen():
                task = asyncio.create_task(client.get_into("key", buffer))
                for _ in range(3):
                    await asyncio.sleep(0.005)
                    task.cancel()
                await asyncio.wait([task])
                buffer.clear()  # Raises if the call still holds it.
            assert task.cancelled()

    asyncio.run(use())


def test_threads_share_a_client(client):
    client.set("count", "0")
    with concurrent.futures.ThreadPoolExecutor(8) as threads:
        assert sorted(threads.map(client.increment, ["count"] * 2000)) == list(range(1, 2001))


@pytest.mark.parametrize("waits_for", ["reply", "connection", "other thread"])
def test_a_wait_lets_other_threads_run_and_ctrl_c_ends_it(server, client, waits_for):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    other = threading.Thread(target=client.exists, args=["key"])
    with server.frozen(), pytest.raises(KeyboardInterrupt):
        if waits_for == "other thread":
            other.start()
            time.sleep(0.1)
        # The timer needs the GIL. Without it the call would end in an error of its own.
        threading.Timer(0.2, os.kill, [os.getpid(), signal.SIGINT]).start()
        began = time.monotonic()
        leasekv.Client(
            server.address, timeout=PATIENCE
        ) if waits_for == "connection" else client.exists("key")
    assert time.monotonic() - began < PATIENCE / 2
    assert not client.exists("key")


def test_the_local_cache_is_never_stale_and_works_after_fork(server, client):
    cache = leasekv.LocalCache(1 << 20)
    with leasekv.Client(server.address, transport=client.transport, local_cache=cache) as cached:
        for value in (b"one", b"two"):
            client.set("key", value)
            assert becomes_local(cached, value)
        assert in_child(
            lambda: becomes_local(cached, b"two")
            and not cached.set("key", b"three")
            and not cached.close()
        )
        assert becomes_local(cached, b"three") and cached.counters()["reconnects"] == 0
        assert cached.delete("key") and not cached.delete("key") and cached.get("key") is None
        cached.set("key", b"own")
        assert becomes_local(cached, b"own")


def test_a_control_link_that_falls_silent_leaves_no_old_value(server):
    links, cut = [], threading.Event()

    def relay(near):
        links.append(near)
        with socket.create_connection(("127.0.0.1", server.port)) as far:
            with contextlib.suppress(ConnectionError):
                while data := (source := select.select([near, far], [], [])[0][0]).recv(65536):
                    if near is links[0] or not cut.is_set():  # The first is the client's own.
                        (far if source is near else near).sendall(data)

    options = {"transport": "tcp", "timeout": PATIENCE}
    with listening(relay) as address, leasekv.Client(server.address, **options) as writer:
        with leasekv.Client(address, local_cache=leasekv.LocalCache(1 << 20), **options) as cached:
            writer.set("key", b"old")
            assert becomes_local(cached, b"old")
            cut.set()
            writer.set("key", b"new")
            assert cached.get("key") == b"new"
            links[1].shutdown(socket.SHUT_RDWR)  # Or closing the cache would wait for it.


@pytest.mark.parametrize("transport", ["shm", "tcp"])
def test_a_server_that_drops_every_connection_meets_no_storm(transport):
    attempts = []
    with Server() as gone:
        client = leasekv.Client(
            gone.address, transport=transport, timeout=PATIENCE, cancelled=lambda: len(attempts) > 6
        )
    files = len(os.listdir("/proc/self/fd"))
    with client:
        began = time.monotonic()
        with listening(attempts.append, gone.port):
            pytest.raises((ConnectionError, TimeoutError), client.exists, "key")
        # The pauses double from 2.5 ms, and are half a second or more from the tenth on.
        assert 6 < len(attempts) <= 11 + 2 * (time.monotonic() - began)
        assert len(os.listdir("/proc/self/fd")) <= files


def test_a_fork_in_the_middle_of_another_threads_call(server, client):
    buffer = bytearray(5)
    client.register(buffer)
    client.set("key", b"value")
    with concurrent.futures.ThreadPoolExecutor(1) as threads, server.frozen():
        waiting = threads.submit(client.exists, "key")
        time.sleep(0.1)
        assert in_child(
            lambda: not os.kill(server.process.pid, signal.SIGCONT)
            and client.get_into("key", buffer) == 5
            and buffer == b"value"
        )
    assert waiting.result() and buffer == bytes(5)


def test_the_interpreter_exits_cleanly_with_calls_under_way(server):
    done = run(
        sys.executable,
        "-c",
        textwrap.dedent(
            f"""
        import leasekv, threading, time
        def read(client=leasekv.Client({server.address!r}, local_cache=leasekv.LocalCache())):
            while True:
                client.get_many(["key", "other"])
        for _ in range(8):
            threading.Thread(target=read, daemon=True).start()
        time.sleep(0.1)"""
        ),
    )
    assert (done.returncode, done.stderr) == (0, "")


def test_asyncio(server):
    async def use():
        async with leasekv.AsyncClient(server.address, timeout=PATIENCE) as client:
            await client.set("count", "0", ttl=100)
            assert await asyncio.gather(*(client.increment("count") for _ in range(50))) == list(
                range(1, 51)
            )
            with server.frozen(), pytest.raises(asyncio.TimeoutError):
                began = time.monotonic()
                await asyncio.wait_for(asyncio.gather(client.exists("a"), client.exists("b")), 0.2)
            assert (
                await client.get_many(["count"]) == [b"50"]
                and time.monotonic() - began < PATIENCE / 2
            )
        with pytest.raises(leasekv.InvalidArgument, match="closed"):
            await client.get("count")

    asyncio.run(use())


def test_the_types_cover_the_module(tmp_path):
    stub = (ROOT / "client/python/leasekv/_core.pyi").read_text()
    public = [name for name in vars(leasekv.Client) if not name.startswith("_")]
    assert [name for name in public if f"def {name}(" not in stub] == []
    assert {*public} - {*vars(leasekv.AsyncClient)} == set()


def test_the_example(server):
    assert run(sys.executable, ROOT / "examples/tensor_blocks.py", server.address).stdout == (
        "0 of 8 blocks came over shm; all are right\n6 of 8 blocks came over shm; all are right\n"
    )


CALLERS = """
import concurrent.futures, sys, time, leasekv
address, log = sys.argv[1:]
def load():
    with open(log, "a") as file:
        file.write("loaded\\n")
    while leasekv.Client(address).get("arrived") != b"100":
        time.sleep(0.01)
    return b"value"
def call(client):
    client.increment("arrived")
    return client.get_or_load("wanted", load, load_limit=60)
shared = leasekv.Client(address)
clients = [shared if i % 2 else leasekv.Client(address) for i in range(20)]
assert set(concurrent.futures.ThreadPoolExecutor(20).map(call, clients)) == {b"value"}
"""


def test_100_callers_in_5_processes_run_the_loader_once(server, client, tmp_path):
    client.set("arrived", "0")
    command = sys.executable, "-c", CALLERS, server.address, tmp_path / "log"
    for done in concurrent.futures.ThreadPoolExecutor(5).map(lambda _: run(*command), range(5)):
        assert done.returncode == 0, done.stderr
    assert (tmp_path / "log").read_text() == "loaded\n"


def test_a_loader_that_dies_raises_or_finds_nothing_is_replaced(client):
    assert not in_child(lambda: client.get_or_load("key", lambda: os._exit(1), load_limit=0.3))
    with pytest.raises(ZeroDivisionError):
        client.get_or_load("key", lambda: 1 / 0, load_limit=600)
    with pytest.raises(TypeError):
        client.get_or_load("key", lambda: 5, load_limit=600)
    assert client.get_or_load("key", lambda: None, load_limit=600) is None
    assert client.get_or_load("key", lambda: client.delete("key") or "old") == b"old"
    assert client.get("key") is None
    assert client.get_or_load("key", lambda: "é", flags=3) == "é".encode()
    assert client.get_record("key").flags == 3


def test_tasks_that_share_an_async_client_run_the_loader_once(server, client):
    loads = []

    async def load():
        loads.append(asyncio.current_task())
        await asyncio.sleep(600 if len(loads) == 1 else 0.05)
        return b"value"

    async def main():
        async with leasekv.AsyncClient(server.address) as shared:
            calls = [shared.get_or_load("key", load, load_limit=600) for _ in range(10)]
            outcomes = asyncio.gather(*calls, return_exceptions=True)
            while not loads:
                await asyncio.sleep(0.01)
            loads[0].cancel()
            return await outcomes

    assert asyncio.run(main()).count(b"value") == 9 and len(loads) == 2


def test_every_way_to_read_checks_what_it_read(server, client):
    done = threading.Event()

    def write():
        with leasekv.Client(server.address, timeout=PATIENCE) as own:
            while not done.is_set():
                for key, other, size in [("a", "b", 100), ("b", "a", 100), ("a", "b", 9000)]:
                    own.delete(other)
                    own.set(key, key * size)

    buffer, seen = bytearray(9000), [0, 0, 0]
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        writer = pool.submit(write)
        try:
            while min(seen) < 200 and not writer.done():
                size = client.get_into("a", buffer)
                values = (
                    client.get("a"),
                    client.get_many(["a", "b"])[0],
                    size and bytes(buffer[:size]),
                )
                assert set(values) <= {None, b"a" * 100, b"a" * 9000}
                seen = [count + bool(value) for count, value in zip(seen, values)]
        finally:
            done.set()
    writer.result()


def test_no_way_to_read_trusts_an_address_that_another_key_has_taken(server, client):
    buffer = bytearray(100)
    ways = [
        ("get", ["a"], lambda value: value),
        ("get_record", ["a"], lambda record: record and record.value),
        ("get_many", [["a"]], lambda values: values[0]),
        ("get_into", ["a", buffer], lambda size: size and buffer[:size]),
        ("get_many_into", [{"a": buffer}], lambda sizes: sizes[0] and buffer[: sizes[0]]),
    ]

    def check(call):
        for name, arguments, value_of in ways:
            for replacement in (None, b"n" * 100):
                client.flush()
                client.set("a", b"old")
                assert value_of(call(name, *arguments)) == b"old"
                client.delete("a")
                client.set("b", b"foe")
                if replacement:
                    client.set("a", replacement)
                assert value_of(call(name, *arguments)) == replacement, name
        assert (call("counters")["reads"] > 0) == (client.transport == "shm")

    options = {"transport": client.transport, "timeout": PATIENCE}
    with leasekv.Client(server.address, **options) as reader:
        check(lambda name, *arguments: getattr(reader, name)(*arguments))
    awaited = leasekv.AsyncClient(server.address, **options)
    check(lambda name, *arguments: asyncio.run(getattr(awaited, name)(*arguments)))
    asyncio.run(awaited.close())


def test_an_async_client_works_on_both_sides_of_a_fork(server, client):
    async def use_and_close(value):
        await asyncio.wait_for(awaited.set("key", value), PATIENCE)
        async with awaited:
            return await awaited.get("key"), (await awaited.counters())["reconnects"]

    awaited = leasekv.AsyncClient(server.address, transport=client.transport, timeout=PATIENCE)
    asyncio.run(awaited.set("key", b"before"))
    assert in_child(lambda: asyncio.run(use_and_close(b"child"))[0] == b"child")
    assert client.get("key") == b"child"
    assert asyncio.run(use_and_close(b"parent")) == (b"parent", 0)


@pytest.mark.parametrize("ttl", [30 * 86400, 30 * 86400 + 1, 183 * 86400])
def test_a_long_ttl_is_a_duration_and_never_a_date(server, ttl):
    with leasekv.Client(server.address, timeout=PATIENCE) as client:
        client.set("python", b"v", ttl=ttl)
    assert server.cli("set", "cli", "v", f"--ttl={ttl}s").returncode == 0
    for key in ("python", "cli"):
        left = json.loads(server.cli("leases", key, "--json").stdout)["ttl_s"]
        assert ttl - PATIENCE < left <= ttl


def test_memory_goes_from_small_values_to_20_writers_of_large_ones_and_back(server, client):
    def all_hit(own, keys, size):
        missed = [key for key, value in zip(keys, own.get_many(keys)) if value is None]
        own.set_many(dict.fromkeys(missed, bytes(size)))
        return not missed

    small = [f"{number:0900}" for number in range(35_000)]  # Long keys fill it sooner.
    evictions = client.stats()["evictions"]
    client.set_many(dict.fromkeys(small, bytes(100)))
    assert client.stats()["evictions"] > evictions
    options = {"transport": client.transport, "timeout": PATIENCE}
    with concurrent.futures.ThreadPoolExecutor(20) as threads:
        writers = [leasekv.Client(server.address, **options) for _ in range(20)]
        keys = [[f"large{number}", f"larger{number}"] for number in range(20)]
        eventually(lambda: all([*threads.map(all_hit, writers, keys, [500_000] * 20)]))
    eventually(lambda: all_hit(client, small[:15_000], 100))


@pytest.mark.parametrize("transport", ["shm", "tcp"])
def test_an_ipv6_address(transport):
    host = "::1" if "lo" in open("/proc/net/if_inet6").read() else "::ffff:127.0.0.1"
    with Server(f"--bind={host}") as server:
        address = f"[{host}]:{server.port}"
        with leasekv.Client(address, transport=transport, timeout=PATIENCE) as client:
            assert client.stats()["records"] == 0


def test_a_local_cache_follows_a_change_of_token(tmp_path):
    flags = f"--port={free_port()}", f"--auth_token_file={tmp_path}/token", "--read_lease_term=1s"
    cache = leasekv.LocalCache(1 << 20)
    for token in ("old", "new"):
        (tmp_path / "token").write_text(token)
        with Server(*flags) as server, leasekv.Client(
            server.address, auth_token=token, local_cache=cache, timeout=PATIENCE
        ) as client:
            client.set("key", token)
            eventually(lambda: client.get("key") and client.counters()["local_hits"])
