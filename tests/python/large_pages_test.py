"""Values as large as an LLM server's pages, from Python."""

import asyncio
import concurrent.futures
import random
import subprocess
import sys

import leasekv
import numpy
import pytest
from support import PATIENCE, Server

MIB = 1 << 20


def test_a_value_of_a_gibibyte_is_stored_and_read_in_ranges():
    block = numpy.random.default_rng(1).integers(0, 256, 8 * MIB + 1, numpy.uint8)
    parts = [block] * 127 + [block[: 8 * MIB - 127]]
    with Server("--memory=1200MiB") as server:
        for transport in ("shm", "tcp"):
            with leasekv.Client(server.address, transport=transport, timeout=PATIENCE) as client:
                client.put_from("page", parts)
                assert client.get_range("page", 100 * len(block) + 5, MIB) == bytes(block[5:][:MIB])
                assert client.get_range("page", 1024 * MIB - 3, 99) == bytes(parts[-1][-3:])
                # Every part but the last has the same bytes, so they can share a buffer.
                same, last = numpy.zeros_like(block), numpy.zeros_like(parts[-1])
                assert client.get_into("page", [same] * 127 + [last]) == 1024 * MIB
                assert (same == block).all() and (last == parts[-1]).all()
                with pytest.raises(leasekv.InvalidArgument, match="limit of 1GiB"):
                    client.put_from("page", [*parts, b"!"])
                assert client.get_range("page", 0, 1) is None


SHORT_OF_MEMORY = """
import leasekv, resource, sys
client = leasekv.Client(sys.argv[1], transport=sys.argv[2], timeout=60)
client.get("small")
size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (size + (32 << 20), -1))
try:
    client.get("large")
except leasekv.NoRoom as error:
    print(error, client.get("small"))
"""


@pytest.mark.parametrize("transport", ["shm", "tcp"])
def test_a_value_that_the_client_has_no_memory_for_fails_alone(transport):
    with Server("--memory=256MiB") as server, leasekv.Client(server.address) as client:
        client.set_many({"large": bytes(96 * MIB), "small": "v"})
        said = subprocess.check_output(
            [sys.executable, "-c", SHORT_OF_MEMORY, server.address, transport], text=True)
    assert "no memory for a value of 96MiB" in said and said.endswith("b'v'\n")


def test_four_writers_of_three_times_the_memory_are_never_refused():
    source = numpy.ones(80 * MIB, numpy.uint8)

    def write(number):
        dice, target, previous, written = random.Random(number), numpy.empty_like(source), None, 0
        while written < 3 * 512 * MIB / 4:
            key, size = f"{number}/{written}", int(0.25 * MIB * 320 ** dice.random())
            if client.get_into(key, target) is None:  # A miss makes the put a fill, with promises.
                client.put_from(key, source[:size], after=previous)
            assert client.get_into(key, target) in (size, None)
            previous, written = (key if dice.random() < 0.8 else None), written + size

    with Server("--memory=512MiB") as server:
        with leasekv.Client(server.address, timeout=PATIENCE) as client:
            list(concurrent.futures.ThreadPoolExecutor(4).map(write, range(4)))
        assert server.stats()["refused"] == 0


def test_writes_name_the_page_before_them_in_both_clients():
    async def follow(address):
        async with leasekv.AsyncClient(address) as client:
            await client.put_many_from({"c": b"3", "d": b"45"}, after="b", chain=True)
            return await client.get_range("d", 1, 5)

    with Server() as server, leasekv.Client(server.address) as client:
        client.set_many({"a": b"1", "b": b"2"}, chain=True)
        assert asyncio.run(follow(server.address)) == b"5"
        assert server.stats()["chained_keys"] == 4
        with pytest.raises(TypeError):
            client.set("e", b"", after=7)
