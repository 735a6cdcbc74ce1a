"""Threads that share a Client, and tasks that share an AsyncClient."""

import asyncio
import concurrent.futures
import contextlib
import gc
import os
import socket
import sys
import threading

import leasekv
import pytest
from support import PATIENCE, Process, Server, eventually, listening


@pytest.fixture(scope="module")
def server():
    with Server("--memory=128MiB", "--read_lease_term=30s", "--max_read_lease=30s") as server:
        yield server


@pytest.fixture(params=["shm", "tcp"])
def options(server, request):
    return {"address": server.address, "transport": request.param, "timeout": PATIENCE}


@pytest.fixture
def client(options):
    with leasekv.Client(**options) as client:
        client.flush()
        yield client


@pytest.fixture
def run(options, client):
    """Runs a coroutine function with an open AsyncClient. A failed callback fails the test."""

    async def main(use):
        faults = []
        asyncio.get_running_loop().set_exception_handler(lambda _, fault: faults.append(fault))
        async with leasekv.AsyncClient(**options) as shared:
            await asyncio.wait_for(use(shared), PATIENCE)
        assert faults == []

    return lambda use: asyncio.run(main(use))


async def started(call):
    """A task whose call has been sent."""
    task = asyncio.create_task(call)
    await asyncio.sleep(0.02)
    return task


def count(what):
    return len(os.listdir(f"/proc/self/{what}"))


@pytest.mark.parametrize("waiters", [1, 40])  # The second is more than a small host's pool holds.
def test_threads_that_wait_for_a_fill_hold_up_no_other(client, waiters):
    loading, release = threading.Event(), threading.Event()

    def load():
        loading.set()
        return "loaded" if release.wait(PATIENCE) else None

    with concurrent.futures.ThreadPoolExecutor(waiters + 1) as threads:
        calls = [
            threads.submit(client.get_or_load, "slow", load, load_limit=600)
            for _ in range(waiters + 1)
        ]
        assert loading.wait(PATIENCE)
        eventually(lambda: client.counters()["gets"] > waiters)
        client.set("count", "0")
        assert [client.increment("count") for _ in range(100)] == list(range(1, 101))
        assert not any(call.done() for call in calls)
        release.set()
        assert {call.result() for call in calls} == {b"loaded"}


def test_closing_lets_another_threads_call_end(server, client):
    with concurrent.futures.ThreadPoolExecutor(1) as threads:
        with server.frozen():
            waiting = threads.submit(client.get_or_load, "key", lambda: "v")
            eventually(lambda: client.counters()["gets"])
            client.close()
            pytest.raises(leasekv.InvalidArgument, client.get, "key")
            assert not waiting.done()
        pytest.raises(leasekv.InvalidArgument, waiting.result).match("closed")


def test_a_task_that_waits_for_a_fill_holds_up_no_other(run):
    async def use(shared):
        release = asyncio.get_running_loop().create_future()
        loads = [await started(shared.get_or_load("slow", lambda: release)) for _ in range(2)]
        await shared.set("other", "value")
        assert await shared.get("other") == b"value" and await shared.get("slow") is None
        assert not any(load.done() for load in loads)
        release.set_result("loaded")
        assert await asyncio.gather(*loads) == [b"loaded"] * 2

    run(use)


HOLDER = """
import sys, time, leasekv
client = leasekv.Client(sys.argv[1], local_cache=leasekv.LocalCache(), timeout=60)
while not client.counters()["local_hits"]:
    client.get("held")
print("holding", flush=True)
time.sleep(600)
"""


def test_writes_that_wait_for_a_recall_hold_up_no_other_call(server, client, run):
    async def use(shared):
        with holder.frozen():
            writes = [
                await started(shared.set("held", "new")),
                await started(asyncio.to_thread(client.set, "held", "new")),
            ]
            for number in range(100):
                await shared.set("other", f"{number}")
                assert client.increment("other") == int(await shared.get("other")) == number + 1
            assert not any(write.done() for write in writes)
        await asyncio.gather(*writes)
        assert await shared.delete("held")

    client.set("held", "old")
    with Process(sys.executable, "-c", HOLDER, server.address) as holder:
        holder.wait_until(lambda: "holding" in holder.log())
        run(use)


def test_waiting_calls_take_no_threads(server, run):
    async def use(shared):
        threads = count("task")
        with server.frozen():
            calls = asyncio.gather(*(shared.add(f"{number}", "v") for number in range(1000)))
            await asyncio.sleep(0.05)
            assert count("task") <= threads and not calls.done()
        assert all(await calls) and count("task") <= threads

    run(use)


def test_calls_on_one_key_take_effect_in_order(run):
    async def use(shared):
        values = [b"%d" % number * (100_000 if number % 3 else 1) for number in range(30)]
        calls = [call for value in values for call in (shared.set("k", value), shared.get("k"))]
        results = await asyncio.gather(*calls, shared.flush(), shared.get("k"))
        assert results[1::2] == [*values, None]

    run(use)


@pytest.mark.parametrize("size", [4, 4 << 20])
@pytest.mark.parametrize("iterations", [1, 2, 3, 5, 8])
def test_a_cancelled_fetch_never_writes_its_buffer_again(run, size, iterations):
    async def use(shared):
        value = b"v" * size
        await shared.set("key", value)
        buffer = bytearray(size)
        task = asyncio.create_task(shared.get_into("key", buffer))
        for _ in range(iterations):
            await asyncio.sleep(0)
        task.cancel()
        buffer[:] = bytes(size)
        assert await shared.get("key") == value  # Its reply comes after the cancelled one.
        assert task.done() and buffer == bytes(size)
        buffer.clear()  # Raises if the call still holds it.
        # A large value that nobody wants is stopped by closing its connection.
        assert (await shared.counters())["reconnects"] <= (size > 4)

    run(use)


@pytest.mark.parametrize("iterations", [1, 2, 3])
def test_a_call_may_be_cancelled_before_there_is_a_connection(client, options, iterations):
    async def use(shared):
        task = asyncio.create_task(shared.get("key"))
        for _ in range(iterations):
            await asyncio.sleep(0)
        task.cancel()
        assert await shared.add("key", "value")
        await shared.close()

    asyncio.run(use(leasekv.AsyncClient(**options)))


def test_cancelled_calls_leave_the_others_their_own_replies(server, run):
    async def use(shared):
        keys = [f"{number}" for number in range(300)]
        await shared.set_many(zip(keys, keys))
        with server.frozen():
            upload = await started(shared.set("large", b"v" * (16 << 20)))
            tasks = [asyncio.create_task(shared.increment(key, 0)) for key in keys]
            await asyncio.sleep(0.02)
            for task in upload, *tasks[::2]:
                task.cancel()
        assert await asyncio.gather(*tasks[1::2]) == list(range(1, 300, 2))
        assert await shared.get("large") in (None, b"v" * (16 << 20))
        await shared.set("large", b"w" * (1 << 20))
        assert await shared.get("large") == b"w" * (1 << 20)

    run(use)


@pytest.mark.parametrize("iterations", [1, 2, 4, 6, 8, 100])
def test_a_cancelled_load_gives_its_claim_up(client, run, iterations):
    async def use(shared):
        never = asyncio.get_running_loop().create_future()
        task = asyncio.create_task(shared.get_or_load("key", lambda: never, load_limit=600))
        for _ in range(iterations):
            await asyncio.sleep(0)
        task.cancel()
        await asyncio.wait([task])

    run(use)
    assert client.get_or_load("key", lambda: "next", load_limit=1) == b"next"


def test_close_waits_for_the_calls_under_way(server, client, run):
    async def use(shared):
        with server.frozen():
            write = await started(shared.set("key", "value"))
            closing = await started(shared.close())
            with pytest.raises(leasekv.InvalidArgument, match="closed"):
                await shared.get("key")
            assert not closing.done()
        await closing
        assert write.result() is None and client.get("key") == b"value"

    run(use)


def test_loops_on_several_threads_share_a_client(client, options):
    async def use():
        return await asyncio.gather(*(shared.increment("count") for _ in range(200)))

    client.set("count", "0")
    shared = leasekv.AsyncClient(**options)
    with concurrent.futures.ThreadPoolExecutor(4) as threads:
        counts = threads.map(lambda _: asyncio.run(use()), range(12))
        assert sorted(sum(counts, [])) == list(range(1, 2401))
    asyncio.run(shared.close())


def test_a_loop_that_is_closed_with_a_call_under_way_leaves_the_client_sound(server, options):
    shared, buffer = leasekv.AsyncClient(**options), bytearray(5)
    asyncio.run(shared.set("key", "value"))
    loop = asyncio.new_event_loop()
    loop.set_exception_handler(lambda *_: None)  # The task is destroyed while pending.
    with server.frozen():
        loop.run_until_complete(started(shared.get_into("key", buffer)))
        loop.close()
    buffer[:] = bytes(5)
    assert asyncio.run(shared.get("key")) == b"value" and buffer == bytes(5)


def test_a_client_that_is_not_closed_frees_its_descriptors(options):
    async def use(in_time):
        before = count("fd")
        await leasekv.AsyncClient(**options).set("key", "value")
        if in_time:
            await asyncio.sleep(0)
            assert count("fd") <= before

    gc.collect()
    before = count("fd")
    for in_time in True, False:
        asyncio.run(use(in_time))
    assert count("fd") <= before


def test_a_cancelled_write_does_not_overtake_a_later_one(run):
    async def use(shared):
        for turn in range(200):
            large = asyncio.create_task(shared.set("key", bytes(100_000)))
            for _ in range(1 + turn % 4):
                await asyncio.sleep(0)
            large.cancel()
            await shared.set("key", b"later")
            await shared.set("other", bytes(100_000))
            assert await shared.get("key") == b"later"

    run(use)


def test_writes_of_one_key_share_syncs_and_keep_their_order(tmp_path):
    async def use(server):
        async with leasekv.AsyncClient(server.address, timeout=PATIENCE) as shared:
            await shared.set("log", b"")
            await asyncio.gather(*(shared.set("key", b"%d" % i) for i in range(2000)))
            syncs = server.stats()["disk_syncs"]
            await asyncio.gather(*(shared.append("log", b"%d," % i) for i in range(200)))
            assert await shared.get("key") == b"1999"
            assert await shared.get("log") == b"".join(b"%d," % i for i in range(200))
            assert syncs < 1000

    with Server(f"--data_dir={tmp_path}/data") as server:
        asyncio.run(use(server))


def test_deleting_a_prefix_is_ordered_with_the_calls_on_its_keys(run):
    async def use(shared):
        for _ in range(30):
            *_, earlier, later = await asyncio.gather(
                shared.set("p/earlier", bytes(50_000)), shared.set("p/later", b"old"),
                shared.delete_prefix("p/"), shared.set("p/later", b"new"),
                shared.get("p/earlier"), shared.get("p/later"))
            assert (earlier, later) == (None, b"new")
            await asyncio.gather(
                shared.delete_prefix("p/"), shared.flush(), shared.set("p/1", b"v"))
            assert await shared.get("p/1") == b"v"

    run(use)


def test_a_dead_connection_is_replaced_though_every_call_is_cancelled(server):
    links, dead = [], []

    def copy(source, sink, link):
        with contextlib.suppress(OSError):
            while part := source.recv(65536):
                if link not in dead:
                    sink.sendall(part)

    def relay(near):
        links.append(near)
        with socket.create_connection(("127.0.0.1", server.port)) as far:
            threading.Thread(target=copy, args=(far, near, near), daemon=True).start()
            copy(near, far, near)

    async def use(address):
        async with leasekv.AsyncClient(address, transport="tcp", timeout=1) as shared:
            await shared.set("key", b"v")
            dead.extend(links)
            while True:
                with contextlib.suppress(asyncio.TimeoutError):
                    return await asyncio.wait_for(shared.get("key"), 0.3)

    with listening(relay, join=False) as address:
        assert asyncio.run(asyncio.wait_for(use(address), PATIENCE)) == b"v"


def test_a_large_value_that_is_not_being_read_holds_up_no_small_call(server, client):
    async def use():
        async with leasekv.AsyncClient(server.address, transport="tcp", timeout=PATIENCE) as shared:
            assert await shared.get("large") == value
            large = asyncio.create_task(shared.get("large"))
            await asyncio.sleep(0)
            await shared.set("small", b"v")
            assert not large.done()
            assert await large == value

    client.set("large", value := os.urandom(12 << 20))
    asyncio.run(use())


def test_a_locally_cached_value_fills_a_list_of_buffers(server, client):
    client.set("cached", b"0123456789")
    with leasekv.Client(server.address, local_cache=leasekv.LocalCache(1 << 20)) as cached:
        eventually(lambda: cached.get("cached") and cached.counters()["local_hits"] > 0)
        assert cached.get_into("cached", [bytearray(4), bytearray(8)]) == 10
        with pytest.raises(leasekv.InvalidArgument):
            cached.get_into("cached", [bytearray(2), bytearray(2)])
