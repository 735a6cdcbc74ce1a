"""The package over real verbs. tests/scripts/install.sh runs it in the guest, with no pytest."""

import asyncio
import os
import sys

import leasekv

OPTIONS = {"transport": "rdma", "timeout": 60}
block = os.urandom(300_000)

with leasekv.Client(sys.argv[1], **OPTIONS) as client:
    client.set_many({"small": b"value", "block": block}, lease_for=10)
    assert client.get("small") == b"value" and client.transport == "rdma"
    assert client.counters()["reads"] == 1, client.counters()
    assert client.longest_prefix(["small", "block", "absent"], lease_for=1) == 2

    registered, plain, head = bytearray(len(block)), bytearray(len(block)), bytearray(7)
    client.register(registered)
    assert client.get_into("block", registered) == len(block) and registered == block
    client.put_from("copy", registered)
    assert client.get_into("copy", plain) == len(block) and plain == block
    assert client.get_into("copy", [head, plain]) and head + plain[:-7] == block

    rows = bytearray(2 * len(block))
    assert client.get_rows_into(["copy", "block"], rows) == [len(block)] * 2 and rows == 2 * block

    if (child := os.fork()) == 0:
        registered[:] = bytes(len(block))
        os._exit(0 if client.get_into("block", registered) and registered == block else 1)
    assert os.waitpid(child, 0)[1] == 0
    registered[:] = bytes(len(block))
    assert client.get_into("block", registered) and registered == block
    assert client.counters()["reconnects"] == 0


async def awaited():
    async with leasekv.AsyncClient(sys.argv[1], **OPTIONS) as client:
        assert await client.get_many(["small", "absent"]) == [b"value", None]

        await client.register(registered)
        for target in registered, plain:
            target[:] = bytes(len(block))
            assert await client.get_into("block", target) == len(block) and target == block

        # Another key takes the memory at an address that the reader remembers.
        with leasekv.Client(sys.argv[1], **OPTIONS) as writer:
            for read in (client.get, client.get_record, lambda key: client.get_into(key, plain)):
                writer.set("a", b"old")
                assert await read("a")
                writer.delete("a")
                writer.set("b", b"foe")
                assert await read("a") is None
                writer.delete("b")


asyncio.run(awaited())
