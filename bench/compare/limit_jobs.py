"""The client's side of limits.py: limit_jobs.py JOB ADDRESS SIZE.

A job sets itself up, and returns the step to time. It fails if the outcome is not the right one.
"""

import atexit
import contextlib
import importlib
import json
import os
import resource
import signal
import socket
import struct
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

leasekv = importlib.import_module("leasekv")
Step = Callable[[], object]

HELLO = b"LSKV" + struct.pack("<HH", 2, 0)
GET_OF_K = struct.pack("<BBHIIIqQ", 1, 0, 1, 0, 0, 0, 0, 0) + b"k"
SET_OF_K = struct.pack("<BBHIIIqQ", 3, 0, 1, 0, 0, 0, 0, 0) + b"k"
REPLY_BYTES = 4 + 40


def require(condition: bool, fault: str) -> None:
    if not condition:
        raise SystemExit(fault)


def frame(message: bytes) -> bytes:
    return struct.pack("<I", len(message)) + message


def dial(address: str) -> socket.socket:
    host, port = address.split(":")
    return socket.create_connection((host, int(port)))


def greet(address: str) -> socket.socket:
    link = dial(address)
    link.sendall(frame(HELLO))
    link.recv(struct.unpack("<I", link.recv(4))[0], socket.MSG_WAITALL)
    return link


def refusal(step: Step, words: str) -> Step:
    def refused() -> None:
        try:
            step()
        except leasekv.Error as error:
            require(words in str(error), f"refused with: {error}")
        else:
            require(False, "not refused")
    return refused


def round_trip(address: str, items: dict[bytes, bytes]) -> Step:
    client = leasekv.Client(address, timeout=60)

    def step() -> None:
        client.set_many(items)
        require(client.get_many(items) == list(items.values()), "a value is missing")
    return step


def key_bytes(address: str, size: int) -> Step:
    return round_trip(address, {b"%0*d" % (size, number): b"v" for number in range(100_000)})


def value_bytes(address: str, size: int) -> Step:
    return round_trip(address, {b"k": os.urandom(size)})


def batch_keys(address: str, size: int) -> Step:
    return round_trip(address, {b"%d" % number: bytes(100) for number in range(size)})


def connections(address: str, size: int) -> Step:
    clients: list[Any] = []

    def step() -> None:
        for _ in range(size):
            clients.append(leasekv.Client(address, transport="tcp"))
            clients[-1].set("k", "v")
    return step


def requests_in_flight(address: str, size: int) -> Step:
    link, requests = greet(address), frame(GET_OF_K) * size

    def step() -> None:
        threading.Thread(target=link.sendall, args=[requests]).start()
        left = size * REPLY_BYTES
        while left > 0:
            replies = link.recv(1 << 20)
            require(replies != b"", "the connection was closed")
            left -= len(replies)
    return step


def lease_holders(address: str, size: int) -> Step:
    """Times a write to a key that so many local caches hold."""
    writer = leasekv.Client(address, timeout=60)
    writer.set("k", "old")
    holders = [leasekv.Client(address, transport="tcp", local_cache=leasekv.LocalCache(64 << 10))
               for _ in range(size)]
    while writer.stats()["read_leases"] < size:
        for holder in holders:
            holder.get("k")

    def step() -> None:
        writer.set("k", "new")
        require(holders[-1].get("k") == b"new", "a stale value")
    return step


def waiting_connections(address: str, size: int) -> Step:
    """Times 10,000 writes, while so many connections wait for a stopped holder of another key."""
    writer = leasekv.Client(address, transport="tcp", timeout=60)
    writer.set("k", "old")
    if (holder := os.fork()) == 0:
        client = leasekv.Client(address, local_cache=leasekv.LocalCache(64 << 10))
        while client.counters()["local_hits"] == 0:
            client.get("k")
        os.kill(os.getpid(), signal.SIGSTOP)
    atexit.register(os.kill, holder, signal.SIGKILL)
    os.waitpid(holder, os.WUNTRACED)
    links = [greet(address) for _ in range(size)]
    for link in links:
        link.sendall(frame(SET_OF_K))

    def step() -> None:
        for _ in range(10_000):
            writer.set("other", "v")
        links[0].setblocking(False)
        with contextlib.suppress(BlockingIOError):
            links[0].recv(1)
            require(False, "a write did not wait")
    return step


def long_key(address: str, size: int) -> Step:
    client = leasekv.Client(address)
    return refusal(lambda: client.set(bytes(size), "v"), "1024 bytes")


def long_value(address: str, size: int) -> Step:
    client, value = leasekv.Client(address), bytes(size)
    return refusal(lambda: client.set("k", value), "limit of 1GiB")


def one_connection_more(address: str, size: int) -> Step:
    links = [greet(address) for _ in range(size)]
    return lambda: refusal(lambda: leasekv.Client(address), f"limit of {len(links)} connections")()


def replies_never_read(address: str, size: int) -> Step:
    """Times the sending, until the server has taken nothing for a second."""
    link, requests = greet(address), frame(GET_OF_K) * 10_000
    link.settimeout(1)

    def step() -> None:
        with contextlib.suppress(TimeoutError):
            for _ in range(size // len(requests)):
                link.sendall(requests)
            require(False, "the server took it all")
    return step


def no_hello(address: str, size: int) -> Step:
    links = [dial(address) for _ in range(size)]
    return lambda: require(all(link.recv(1) == b"" for link in links), "the server spoke")


def peak_bytes() -> int:
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def main(job: str, address: str, size: str) -> None:
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    before = peak_bytes()
    step = globals()[job](address, int(size))
    began = time.perf_counter()
    step()
    print(json.dumps({"seconds": time.perf_counter() - began,
                      "client_bytes": peak_bytes() - before}))


if __name__ == "__main__":
    main(*sys.argv[1:])
