"""In Python, the time that a call waits for its turn or connects counts towards its timeout."""

import asyncio
import concurrent.futures
import contextlib
import os
import re
import socket
import threading
import time

import leasekv
import pytest
from support import PATIENCE, Server, listening

CALLS = 20
TIMEOUT = 2
DELAY = 0.5


@pytest.fixture(scope="module")
def server():
    with Server() as server:
        yield server


def check(failures):
    assert all(isinstance(failure, leasekv.DeadlineExceeded) for failure in failures), failures
    assert sum("ran out behind" in str(failure) for failure in failures) >= CALLS / 2


def test_threads_that_share_a_client(server):
    client = leasekv.Client(server.address, transport="tcp", timeout=TIMEOUT)
    with server.frozen(), concurrent.futures.ThreadPoolExecutor(CALLS) as threads:
        calls = [threads.submit(client.get, "key") for _ in range(CALLS)]
        check([call.exception() for call in calls])


def test_calls_that_are_awaited_together(server):
    async def main():
        async with leasekv.AsyncClient(server.address, transport="tcp", timeout=TIMEOUT) as client:
            with server.frozen():
                calls = [client.get("key") for _ in range(CALLS)]
                check(await asyncio.gather(*calls, return_exceptions=True))

    asyncio.run(main())


@contextlib.contextmanager
def relay(server, delay=0):
    """Connects after `delay`, and drops requests for the key "lost", for which it sets an event."""
    dropped = threading.Event()

    def copy(source, sink):
        with contextlib.suppress(OSError):
            while part := source.recv(65536):
                dropped.set() if b"lost" in part else sink.sendall(part)
            sink.shutdown(socket.SHUT_WR)

    def handle(near):
        time.sleep(delay)
        with socket.create_connection(("127.0.0.1", server.port)) as far:
            threading.Thread(target=copy, args=(far, near), daemon=True).start()
            copy(near, far)

    with listening(handle, join=False) as address:
        yield address, dropped


def had_only_the_rest(failure):
    """Whether the error names less time than the timeout. Under load there may be none left."""
    assert isinstance(failure, leasekv.DeadlineExceeded), failure
    named = re.search(r"within ([\d.]+)(m?s)", str(failure))
    if not named:
        return "ran out behind" in str(failure)
    return float(named[1]) / (1000 if named[2] == "ms" else 1) < TIMEOUT - DELAY / 2


def test_a_thread_that_waited_gets_the_rest_of_its_time(server):
    with relay(server) as (address, dropped), concurrent.futures.ThreadPoolExecutor() as threads:
        client = leasekv.Client(address, transport="tcp", timeout=TIMEOUT)
        threads.submit(client.get, "lost")
        assert dropped.wait(PATIENCE)
        time.sleep(DELAY / 2)
        with pytest.raises(leasekv.Error) as failure:
            client.get("lost")
        assert had_only_the_rest(failure.value), failure.value


def test_an_awaited_call_that_waited_gets_the_rest_of_its_time(server):
    async def main(address):
        async with leasekv.AsyncClient(address, transport="tcp", timeout=TIMEOUT) as client:
            first = asyncio.create_task(client.get("lost"))
            await asyncio.sleep(DELAY / 2)
            _, failure = await asyncio.gather(first, client.get("lost"), return_exceptions=True)
            assert had_only_the_rest(failure), failure

    with relay(server) as (address, _):
        asyncio.run(main(address))


def test_the_first_awaited_call_shares_its_time_with_connecting(server):
    with relay(server, DELAY) as (address, _), pytest.raises(leasekv.Error) as failure:
        asyncio.run(leasekv.AsyncClient(address, transport="tcp", timeout=TIMEOUT).get("lost"))
    assert had_only_the_rest(failure.value), failure.value


def test_the_first_call_after_fork_shares_its_time_with_connecting(server):
    with relay(server, DELAY) as (address, _):
        client = leasekv.Client(address, transport="tcp", timeout=TIMEOUT)
        if (child := os.fork()) == 0:
            try:
                client.get("lost")
            except leasekv.Error as failure:
                os._exit(0 if had_only_the_rest(failure) else 1)
            finally:
                os._exit(2)
        assert os.waitpid(child, 0)[1] == 0


def test_a_load_that_cannot_connect_tries_once():
    connections = []

    def stay_silent(connection):
        connections.append(connection)
        while connection.recv(65536):
            pass

    with listening(stay_silent) as address, pytest.raises(leasekv.DeadlineExceeded):
        client = leasekv.AsyncClient(address, transport="tcp", timeout=DELAY)
        asyncio.run(client.get_or_load("key", None))
    assert len(connections) == 1
