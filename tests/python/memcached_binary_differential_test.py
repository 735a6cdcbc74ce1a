"""Sends the same binary requests to memcached and to leasekv, and compares the responses.

docs/memcached.md lists the deliberate differences, which the requests here keep clear of.
"""

import random
import struct
import time

import memcached_binary_support as wire
import pytest
from cluster_support import Cluster
from memcached_binary_support import BinaryConnection, put, request
from support import Process, Server, free_port, listens

KEYS = [b"a", b"b", b"c", b"k" * 250, b"\x80 \0odd\r\n"]
COUNTERS = [b"n", b"m"]  # Never fetched, since memcached may pad them.
STORES = [wire.SET, wire.SETQ] * 2 + [wire.ADD, wire.ADDQ, wire.REPLACE, wire.REPLACEQ]
EXTENSIONS = [wire.APPEND, wire.APPENDQ, wire.PREPEND, wire.PREPENDQ]
GETS = [wire.GET, wire.GETQ, wire.GETK, wire.GETKQ]
TOUCHES = [wire.TOUCH, wire.GAT, wire.GATQ, wire.GATK, wire.GATKQ]
COUNTS = [wire.INCREMENT, wire.INCREMENTQ, wire.DECREMENT, wire.DECREMENTQ]
CURRENT = object()  # Stands for the CAS value that the request's key had as the round began.


class Requests:
    """Draws the arguments of `request`."""

    def __init__(self, seed, sizes):
        self.random = random.Random(seed)
        self.sizes = sizes

    def pick(self, *choices):
        return self.random.choice(choices)

    def expiry(self):
        now = int(time.time())
        future = [0, 0, 1000, 2_592_000, now + 5000, 2**32 - 1]
        return struct.pack(">I", self.pick(*future * 3, 2_592_001, now - 100))

    def one(self):
        key, counter = self.pick(*KEYS), self.pick(*COUNTERS)
        cas = self.pick(0, 0, 0, 0, CURRENT, CURRENT, 2**64 - 1)
        size = self.pick(*self.sizes)
        value = (b"v" + self.random.randbytes(size))[:size]
        number = self.pick(0, 1, 95, 10**6, 2**64 - 1)
        flags = struct.pack(">I", self.pick(0, 7, 2**32 - 1))
        counting = struct.pack(">QQ", number, self.pick(0, 40, 2**64 - 1)) + self.expiry()
        return self.pick(
            *[(self.pick(*STORES), key, flags + self.expiry(), value, cas)] * 8,
            *[(self.pick(*EXTENSIONS), key, b"", value, cas)] * 3,
            *[(self.pick(*GETS), key, b"", b"", cas)] * 10,
            *[(self.pick(*TOUCHES), key, self.expiry(), b"", cas)] * 3,
            *[(self.pick(*COUNTS), counter, counting, b"", cas)] * 5,
            *[(self.pick(wire.DELETE, wire.DELETEQ), self.pick(key, counter), b"", b"", cas)] * 3,
            (wire.SET, counter, bytes(8), b"%d" % number, 0),
            (self.pick(*COUNTS), key, counting[:16] + b"\xff" * 4, b"", 0),
            *[(self.pick(wire.NOOP, wire.NOOP, 0x1B, 0x30, 0xFF), b"", b"", b"", 0)] * 3,
            (self.pick(wire.FLUSH, wire.FLUSHQ, *[wire.NOOP] * 4), b"", b"", b"", 0))

    def draw(self, count):
        return [self.one() for _ in range(count)]


class Side(BinaryConnection):
    """Names CAS values by their order of appearance, since those must differ."""

    def __init__(self, port):
        super().__init__(port)
        self.names = {0: 0}
        self.exchange(request(wire.FLUSH))

    def current(self, key):
        return self.exchange(request(wire.GET, key))[0].cas or 2**64 - 2

    def send(self, drawn, cut=lambda whole: [whole]):
        versions = {key: self.current(key) for key in KEYS + COUNTERS}
        whole = b"".join(
            request(*parts, cas=versions.get(parts[1], 0) if cas is CURRENT else cas, opaque=number)
            for number, (*parts, cas) in enumerate(drawn))
        return [response._replace(cas=self.names.setdefault(response.cas, len(self.names)))
                for response in self.exchange(*cut(whole))]


@pytest.fixture(scope="module")
def their_port():
    port = free_port()
    with Process(*f"memcached -u root -l 127.0.0.1 -p {port} -m 256 -I 64m".split()) as theirs:
        theirs.wait_until(lambda: listens(port))
        yield port


@pytest.fixture(scope="module", params=["cache", "data directory", "forwarded"])
def our_port(request, etcd, tmp_path_factory):
    """With "forwarded", it is the port of a member that has handed all its shards over."""
    with Cluster(etcd, "binary") as cluster:
        if request.param == "forwarded":
            cluster.join(2)
            ours = cluster.servers[0]
            assert cluster.cli("cluster", "drain", f"127.0.0.1:{ours.port}").returncode == 0
        else:
            folder = tmp_path_factory.mktemp("data")
            disk = [] if request.param == "cache" else [f"--data_dir={folder}"]
            ours = cluster.enter_context(Server("--memcached_port=0", *disk))
        yield ours.port_of("memcached protocol")
        assert (ours.stats()["writes"] == 0) == (request.param == "forwarded")


@pytest.fixture
def compare(their_port, our_port):
    def both(drawn, **options):
        expected = theirs.send(drawn)
        assert ours.send(drawn, **options) == expected, [(*one[:3], one[4]) for one in drawn]
        assert not ours.closed
        return expected

    with Side(their_port) as theirs, Side(our_port) as ours:
        yield both


@pytest.mark.parametrize("seed", range(3))
def test_pipelined_requests(compare, seed):
    requests = Requests(seed, [0, 1, 5, 100] * 3 + [16_339, 16_340, 16_341, 16_348, 16_349, 70_000])
    seen = set()
    for _ in range(60):
        seen |= set(wire.statuses(compare(requests.draw(requests.pick(1, 5, 100)))))
    assert seen == {wire.OK, wire.NOT_FOUND, wire.EXISTS, wire.NOT_STORED, wire.NOT_A_NUMBER,
                    wire.UNKNOWN_COMMAND}


def test_requests_split_at_every_byte(compare):
    requests = Requests(5, [0, 1, 20])
    compare([one for one in requests.draw(50) if len(one[1]) < 250],
            cut=lambda whole: [whole[at:at + 1] for at in range(len(whole))])


def test_more_gets_than_any_buffer_holds(compare):
    keys = [b"key-%06d" % number for number in range(5000)]
    compare([(wire.SETQ, key, bytes(8), key, 0) for key in keys[::7]])
    assert len(compare([(wire.GETKQ, key, b"", b"", 0) for key in keys])) == len(keys[::7])


def test_each_request_that_ends_the_connection(their_port, our_port):
    for last in [
        request(wire.QUIT), request(wire.QUITQ), b"get a\r\n".ljust(24), request(wire.GET),
        request(wire.GET, b"k" * 251), request(0xFF, b"k" * 251), request(wire.GET, b"a", b"x"),
        request(wire.GETQ, b"a", value=b"x"), request(wire.GET, b"abc", body_bytes=2),
        put(b"abc", b"", body_bytes=10), put(b"", b"x"), request(wire.SET, b"a", value=b"x"),
        put(b"a", b"x", wire.APPEND), request(wire.DELETE, b"a", bytes(4)),
        request(wire.INCREMENT, b"n", bytes(8)), request(wire.TOUCH, b"a"),
        request(wire.FLUSH, b"a"), request(wire.FLUSH, extras=bytes(3)), request(wire.NOOP, b"a"),
        request(wire.VERSION, value=b"x"), request(wire.QUIT, b"a"),
        request(wire.STAT, extras=b"x"), request(wire.SASL_AUTH), request(wire.SASL_LIST, b"a"),
    ]:
        first = put(b"a", b"v", wire.SETQ) + request(wire.GETK, b"absent")
        with BinaryConnection(their_port) as theirs, BinaryConnection(our_port) as ours:
            # memcached may drop the responses that it has not sent yet.
            expected = theirs.exchange(first) + theirs.exchange(last)
            assert ours.exchange(first + last) == expected, last
            assert ours.closed and theirs.closed


@pytest.mark.parametrize("our_port", ["cache"], indirect=True)
@pytest.mark.parametrize("opcode", [wire.SETQ, wire.ADD, wire.APPEND])
def test_oversized_values(compare, opcode):
    extras = b"" if opcode == wire.APPEND else bytes(8)
    compare([(wire.SET, b"a", bytes(8), b"old", 0), (opcode, b"a", extras, bytes(65 << 20), 0),
             (wire.GET, b"a", b"", b"", 0)])
