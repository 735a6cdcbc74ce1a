"""Sends the same bytes to memcached and to leasekv, and compares the replies.

docs/memcached.md lists the deliberate differences, which the commands here keep clear of.
"""

import random
import re
import time

import pytest
from cluster_support import Cluster
from support import Connection, Process, Server, free_port, listens, store

KEYS = [b"a", b"b", b"c", b"k" * 250, b"\xff\x01odd"]
COUNTERS = [b"n", b"m"]  # Never fetched by get, since memcached may pad them.
LONG_KEY = b"k" * 251
OVERSIZED = b"x" * (65 << 20)

MALFORMED = [line.replace(b"|", b"\r\n") + b"\r\n" for line in [
    b"", b" ", b"get", b"get ", b"GET a", b"get\ta", b" get  a ", b"get a\nget b", b"x" * 3000,
    b"set a 0 0", b"set a 0 0 1|xyz", b"set a 0 0 1 noreply|xyz", b"set a 0 0 1 other|x",
    b"set a 0 0 1 noreply x|x", b"set a x 0 1|x", b"set a x 0 1 noreply|x", b"set a 0 0 -1",
    b"set a -1 0 1|x", b"set a +5 +0 +1|x", b"set a 0 x 1|x", b"set a 0 0 noreply",
    b"set a 0 0 2147483647", b"set a 0 0 20000|" + b"x" * 20_002, b"cas a 0 0 1|x",
    b"cas a 0 0 1 x|x", b"cas a 0 0 1 0|x", b"set %s 0 0 1|x" % LONG_KEY,
    b"set %s 0 0 1 noreply|x" % LONG_KEY, b"delete", b"delete a 0", b"delete a 1",
    b"delete a 1 noreply", b"delete a 0 noreply", b"delete a 0 0", b"delete a b c d",
    b"delete noreply", b"delete " + LONG_KEY, b"incr n", b"incr n x", b"incr n -1", b"incr n 1 x",
    b"incr n noreply", b"incr n 1 x y", b"incr n 18446744073709551616", b"incr %s 1" % LONG_KEY,
    b"touch a", b"touch a x", b"touch a x noreply", b"touch a 1000 2", b"touch a 1 2 3", b"gat",
    b"gat 1000", b"gat x a", b"flush_all x", b"flush_all 0 0 0", b"flush_all x noreply",
    b"verbosity", b"verbosity x", b"verbosity 0", b"verbosity 0 noreply", b"verbosity 0 0 0",
    b"stats x", b"stats reset", b"shutdown", b"mn x", b"mx a", b"mg", b"ms", b"md", b"ma", b"me",
    b"me absent", b"ms a", b"ms a x", b"ms a -1", b"mg a v v", b"mg a z", b"mg a Tx", b"mg a Fx",
    b"mg a Cx", b"mg a Nx", b"mg a Rx", b"mg a MXX", b"mg a Jx", b"mg a Dx", b"mg ! b", b"mg YQ b",
    b"mg absent O" + b"x" * 31, b"mg absent O" + b"x" * 32, b"mg " + LONG_KEY, b"md " + LONG_KEY,
    b"ms %s 1|x" % LONG_KEY, b"ms a 1 z|x", b"ms a 1 Fx|x", b"ms a 1 MX|x", b"ms a 1 q|xyz",
    b"ms a 1 O%s|x" % (b"x" * 40), b"md a z", b"md a Cx", b"ma n z", b"ma n Dx", b"ma n MX",
    b"mg a" + b" P" * 20, b"md a" + b" P" * 20, b"ma n" + b" P" * 20, b"mg a Lpath/ Phint v",
    b"ms AAEK 1 b k|x|mg AAEK b k v|md AAEK b k|mg AAEK b k"]]


class Commands:
    """Draws commands. CAS stands for the version that the command's key had as the round began."""

    def __init__(self, seed, sizes):
        self.random = random.Random(seed)
        self.sizes = sizes

    def pick(self, *choices):
        return self.random.choice(choices)

    def value(self):
        size = self.pick(*self.sizes)
        return (b"v" + bytes(self.random.choices(b"xy \r\n\0\xff", k=64)) * (size // 64 + 1))[:size]

    def expiry(self, past=True):
        now = int(time.time())
        future = [0, 0, 1000, 3000, 2_592_000, now + 5000, now + 15_000_000]
        return b"%d" % self.pick(*future * 3, *([-1, 2_592_001, now - 100] if past else []))

    def version(self, key):
        return self.pick(b"CAS(%s)" % key, b"CAS(%s)" % key, b"1", b"18446744073709551615")

    def flags(self, *offered):
        return b"".join(b" " + flag for flag in self.random.sample(
            offered, self.random.randint(0, min(5, len(offered)))))

    def classic(self):
        key, counter = self.pick(*KEYS), self.pick(*COUNTERS)
        noreply = self.pick(b"", b"", b" noreply")
        keys = b" ".join(self.random.choices(KEYS, k=self.pick(1, 1, 3, 40)))
        value = self.value()
        stored = b"%s %d %s %d" % (key, self.pick(0, 7, 2**32 - 1), self.expiry(), len(value))
        verb = self.pick(b"set", b"set", b"add", b"replace", b"append", b"prepend")
        number = b"%d" % self.pick(0, 1, 95, 10**6, 2**64 - 1)
        return self.pick(
            *[b"%s %s%s\r\n%s" % (verb, stored, noreply, value)] * 3,
            b"cas %s %s%s\r\n%s" % (stored, self.version(key), noreply, value),
            self.pick(b"get ", b"gets ") + keys,
            b"%s %s %s" % (self.pick(b"gat", b"gats"), self.expiry(), keys),
            b"touch %s %s%s" % (key, self.expiry(), noreply),
            b"delete %s%s" % (self.pick(key, counter), noreply),
            b"set %s 0 0 %d\r\n%s" % (counter, len(number), number),
            b"%s %s %s%s" % (self.pick(b"incr", b"decr"), self.pick(counter, counter, key), number,
                             noreply))

    def meta(self):
        key, counter, value = self.pick(*KEYS), self.pick(*COUNTERS), self.value()
        common = [b"k", b"Oq1", b"q", b"c", b"T" + self.expiry(past=False)]
        create = b"N" + self.expiry(past=False)
        return self.pick(
            *[b"mg " + key + self.flags(*common, create, b"v", b"f", b"s", b"t", b"u", b"l", b"h",
                                        self.pick(b"R500", b"R2500"))] * 3,
            *[b"ms %s %d%s\r\n%s" % (key, len(value), self.flags(
                *common, b"F9", b"I", b"C" + self.version(key), b"M%c" % self.pick(*b"SERAP")),
                value)] * 2,
            b"md " + key + self.flags(*common, b"I", b"C" + self.version(key)),
            b"md %s I" % key,
            b"ma " + counter + self.flags(*common, create, b"J40", b"D7", b"v", b"t",
                                          b"C" + self.version(counter),
                                          b"M%c" % self.pick(*b"ID+-")))

    def draw(self, count):
        kinds = [self.classic, self.meta, lambda: self.pick(*MALFORMED)[:-2], lambda: b"flush_all"]
        return [kind() + b"\r\n" for kind in self.random.choices(kinds, [45, 45, 9, 1], k=count)]


class Side(Connection):
    """Names versions by their order of appearance, and rounds times, since those must differ."""

    def __init__(self, port):
        super().__init__(port)
        self.names = {b"0": 0}
        self.exchange(store(b"spent", b"") * 2, b"flush_all\r\n")  # No key has version 1.

    def send(self, commands, cut=lambda whole: [whole]):
        def version(match):
            found = re.search(rb" cas=(\d+)", self.exchange(b"me " + match[1] + b"\r\n"))
            return found[1] if found else b"1"

        replies = self.exchange(*cut(re.sub(rb"CAS\(([^)]+)\)", version, b"".join(commands))))
        return [self.neutral(line) for line in replies.split(b"\r\n")]

    def neutral(self, line):
        def name(match):
            return match[1] + b"#%d" % self.names.setdefault(match[2], len(self.names))

        if not re.match(rb"(HD|VA|NS|EX|NF) ", line):
            return re.sub(rb"^(VALUE \S+ \d+ \d+ )(\d+)$", name, line)
        line = re.sub(rb" t(\d+)", lambda match: b" t%d" % round(int(match[1]), -3), line)
        return re.sub(rb"( c)(\d+)", name, re.sub(rb" l\d+", b" l", line))


@pytest.fixture(scope="module", params=["own keys", "forwarded"])
def ports(request, etcd):
    """With "forwarded", ours is the port of a member that has handed all its shards over."""
    port = free_port()
    memcached = f"memcached -u root -l 127.0.0.1 -p {port} -m 256 -I 64m".split()
    with Process(*memcached) as theirs, Cluster(etcd, "differential") as cluster:
        if request.param == "forwarded":
            cluster.join(2, "--memory=256MiB")
            ours = cluster.servers[0]
            assert cluster.cli("cluster", "drain", f"127.0.0.1:{ours.port}").returncode == 0
        else:
            ours = cluster.enter_context(Server("--memcached_port=0", "--memory=256MiB"))
        theirs.wait_until(lambda: listens(port))
        yield port, ours.port_of("memcached protocol")
        assert (ours.stats()["writes"] == 0) == (request.param == "forwarded")


@pytest.fixture
def compare(ports):
    def both(commands, **options):
        expected = theirs.send(commands)
        assert ours.send(commands, **options) == expected, [command[:80] for command in commands]
        return expected

    with Side(ports[0]) as theirs, Side(ports[1]) as ours:
        yield both


def test_each_malformed_command(compare):
    for command in MALFORMED + [b"get a %s a\r\n" % LONG_KEY]:
        compare([store(b"a", b"v"), store(b"n", b"5")])
        compare([command, b"get a\r\n"])


@pytest.mark.parametrize("seed", range(4))
def test_pipelined_commands(compare, seed):
    commands = Commands(seed, [0, 1, 5, 100] * 3 + [16_339, 16_340, 16_341, 16_348, 16_349, 70_000])
    words = set()
    for _ in range(60):
        words |= {line.split(b" ")[0] for line in compare(commands.draw(commands.pick(1, 5, 60)))}
    assert words >= set(b"VALUE STORED NOT_STORED EXISTS TOUCHED DELETED HD VA EN NS EX NF".split())


def test_commands_split_at_every_byte(compare):
    commands = Commands(5, [0, 1, 20])
    for _ in range(10):
        compare([command for command in commands.draw(25) if len(command) < 150],
                cut=lambda whole: [whole[at:at + 1] for at in range(len(whole))])


def test_a_large_value_split_around_its_ends(compare):
    commands = [store(b"a", b"v" * 100_000), store(b"a", b"w" * 50_000, b"prepend"), b"get a\r\n"]
    compare(commands, cut=lambda whole: re.findall(rb"(?s)v{1,33333}|w{1,49999}|.", whole))


def test_a_get_of_more_keys_than_any_buffer_holds(compare):
    keys = [b"key-%06d" % number for number in range(20_000)]
    compare([store(key, key, rest=b" noreply") for key in keys[::7]])
    assert len(compare([b"get " + b" ".join(keys) + b"\r\n"])) == 2 * len(keys[::7]) + 2


@pytest.mark.parametrize("command", [
    b"set a 0 0 %d", b"set a 0 0 %d noreply", b"add a 0 0 %d", b"append a 0 0 %d noreply",
    b"cas a 0 0 %d 1", b"ms a %d q"])
def test_oversized_values(compare, command):
    compare([store(b"a", b"old"), command % len(OVERSIZED) + b"\r\n", OVERSIZED, b"\r\nget a\r\n"])
