"""In Python, the time that a call waits for its turn counts towards its timeout."""

import asyncio
import concurrent.futures

import leasekv
import pytest
from support import Server

CALLS = 20
TIMEOUT = 2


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
