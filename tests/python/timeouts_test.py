"""In Python, the time that a call waits for its turn or connects counts towards its timeout."""

import asyncio
import concurrent.futures
import contextlib
import os
import socket
import threading
import time

import leasekv
import pytest
from support import Server, listening

CALLS = 20
TIMEOUT = 2
DELAY = 1.1  # A call has time for one of these, but not for two.


@pytest.fixture(scope="module")
def server():
    with Server() as server:
        yield server


def check(failures):
    assert all(isinstance(failure, leasekv.DeadlineExceeded) for failure in failures), failures
    assert all(f"within {TIMEOUT}s" in str(failure) for failure in failures), failures


def test_threads_that_share_a_client(server):
    client = leasekv.Client(server.address, transport="tcp", timeout=TIMEOUT)
    with server.frozen(), concurrent.futures.ThreadPoolExecutor(CALLS) as threads:
        calls = [threads.submit(client.get, "key") for _ in range(CALLS)]
        failures = [call.exception() for call in calls]
    assert all(isinstance(failure, leasekv.DeadlineExceeded) for failure in failures), failures


def test_calls_that_are_awaited_together(server):
    async def main():
        async with leasekv.AsyncClient(server.address, transport="tcp", timeout=TIMEOUT) as client:
            with server.frozen():
                calls = [client.get("key") for _ in range(CALLS)]
                check(await asyncio.gather(*calls, return_exceptions=True))
            assert await client.get("key") is None

    asyncio.run(main())


@contextlib.contextmanager
def relay(server, connect_delay=0):
    """Connects after `connect_delay`, and holds each request for the key "slow" for DELAY."""

    def copy(source, sink):
        with contextlib.suppress(OSError):
            while part := source.recv(65536):
                time.sleep(DELAY if b"slow" in part else 0)
                sink.sendall(part)
            sink.shutdown(socket.SHUT_WR)

    def handle(near):
        time.sleep(connect_delay)
        with socket.create_connection(("127.0.0.1", server.port)) as far:
            threading.Thread(target=copy, args=(far, near), daemon=True).start()
            copy(near, far)

    with listening(handle, join=False) as address:
        yield address


def test_an_awaited_call_that_waited_for_a_write_gets_the_rest_of_its_time(server):
    async def main(address):
        async with leasekv.AsyncClient(address, transport="tcp", timeout=TIMEOUT) as client:
            calls = client.delete("slow"), client.get("slow")
            check((await asyncio.gather(*calls, return_exceptions=True))[1:])

    with relay(server) as address:
        asyncio.run(main(address))


def test_the_first_awaited_call_shares_its_time_with_connecting(server):
    with relay(server, DELAY) as address, pytest.raises(leasekv.DeadlineExceeded):
        asyncio.run(leasekv.AsyncClient(address, transport="tcp", timeout=TIMEOUT).get("slow"))


def test_the_first_call_after_fork_shares_its_time_with_connecting(server):
    with relay(server, DELAY) as address:
        client = leasekv.Client(address, transport="tcp", timeout=TIMEOUT)
        if (child := os.fork()) == 0:
            try:
                client.get("slow")
            except leasekv.DeadlineExceeded:
                os._exit(0)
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
        client = leasekv.AsyncClient(address, transport="tcp", timeout=0.5)
        asyncio.run(client.get_or_load("key", None))
    assert len(connections) == 1
