"""Sends the same seeded commands to the Redis port and to Valkey, and compares the replies' bytes.

Left out are the replies that name the server or its time, and SCAN's cursors. KEYS may come in any
order, and a time that follows from a relative TTL may be off by as long as the test may take.
No command goes past the port's stated limits on keys, values and TTLs.
"""

import os
import random
import time

import pytest
from redis_support import RedisServer, Resp, Valkey

COMMANDS = int(os.environ.get("LEASEKV_REDIS_COMMANDS", 1_000_000))
BATCH = 2000
SLACK = 300  # In seconds.
DAY = 86400
TODAY = int(time.time()) // DAY * DAY
DATES = [TODAY + days * DAY for days in (2, 3, 400)]

KEYS = [b"k%d" % number for number in range(8)]
KEYS += [b"", b"a b", b"\0\r\n", b"\xfflkv-db\x01k0", b"x" * 900]
INTEGERS = [0, 1, -1, 2, 7, -30, 100, 2**31, 2**63 - 1, -(2**63), 2**63]
NOT_INTEGERS = ["", "01", "+1", "-0", " 1", "1 ", "1.5", "abc", "1e3"]
FLOATS = ["0.1", "-2.5", "1e10", "3.0e-4", "inf", "-inf", "nan", "0x10", ".5", "1e5000", "1\0"]
PATTERNS = ["*", "k*", "k?", "*[0-3]", "[^k]*", "k[1", "\\k0", "*b"]
PATTERNS += ["**", "?", "k[3-1]", "\xff*", ""]
TIMES = {"ttl": 1, "pttl": 1000, "expiretime": 1, "pexpiretime": 1000}


class Generator(random.Random):
    def key(self):
        return self.choice(KEYS[:4] if self.random() < 0.6 else KEYS)

    def keys(self):
        return [self.key() for _ in range(self.randint(1, 4))]

    def number(self):
        return self.choice(NOT_INTEGERS if self.random() < 0.1 else INTEGERS)

    def value(self):
        if self.random() < 0.002:
            return self.randbytes(self.choice([16_300, 20_000, 70_000]))
        return self.number() if self.random() < 0.66 else self.randbytes(self.randint(0, 30))

    def time(self, unit):
        """Far from any other but an equal date, so that no clock decides GT or LT."""
        scale = 1000 if unit.lower().startswith("p") else 1
        if self.random() < 0.15:
            overflowing = 2**63 if scale == 1000 and unit.lower().endswith("at") else 2**63 - 1
            return self.choice([0, -1, -(2**63), overflowing, "x"])
        if unit.lower().endswith("at"):
            return self.choice(DATES + [1000]) * scale
        self.seconds = 1000 * DAY + (self.seconds + 7919 * SLACK) % (2000 * DAY // SLACK * SLACK)
        return self.seconds * scale

    seconds = 0

    def options(self, plain):
        words = []
        for _ in range(self.choice([0, 0, 1, 1, 1, 2, 2, 3])):
            word = self.choice(plain + ["EX", "px", "exAT", "PXAT"])
            has_time = word not in plain and self.random() < 0.97
            words += [word, self.time(word)] if has_time else [word]
        return words

    def words_for(self, name):
        key, pick = self.key(), self.choice
        if name == "set":
            return [key, self.value(), *self.options(["NX", "xx", "GET", "keepttl", "persist"])]
        if name == "getex":
            return [key, *self.options(["PERSIST", "keepttl"])]
        if name in ("setex", "psetex"):
            return [key, self.time(name), self.value()]
        if name in ("expire", "pexpire", "expireat", "pexpireat"):
            conditions = self.choices(["nx", "XX", "gt", "LT"] * 5 + ["z"], k=pick([0, 1, 1, 2]))
            return [key, self.time(name), *conditions]
        if name in ("setnx", "getset", "append"):
            return [key, self.value()]
        if name in ("incrby", "decrby"):
            return [key, self.number()]
        if name == "incrbyfloat":
            return [key, pick(FLOATS + INTEGERS + NOT_INTEGERS)]
        if name in ("getrange", "substr"):
            return [key, self.number(), self.number()]
        if name == "setrange":
            return [key, pick([0, 1, 5, 40, -1, 2**40, "x"]), self.value()]
        if name in ("mset", "msetnx"):
            return [word for each in self.keys() for word in (each, self.value())]
        if name in ("mget", "del", "unlink", "exists", "touch", "watch"):
            return self.keys()
        if name in ("rename", "renamenx"):
            return [key, self.key()]
        if name == "select":
            return [pick([0, 0, 0, 1, 1, 15, 16, -1, "x", 2**40])]
        if name == "keys":
            return [pick(PATTERNS).encode("latin-1")]
        if name in ("echo", "nonsense"):
            return [self.value()]
        if name == "client":
            return pick([["getname"], ["SETNAME", pick(["a", "", "a b"])]])
        if name in ("flushdb", "flushall"):
            return pick([[], ["async"], ["SYNC"], ["now"]])
        return [] if name in ("multi", "exec", "discard", "unwatch", "ping", "dbsize") else [key]

    def command(self, names):
        name = self.choice(names)
        words = self.words_for(name)
        if self.random() < 0.01 and name not in ("client", "keys", "flushdb", "flushall", "dbsize"):
            words = words[:-1] if words else ["extra"]
        return [name.upper() if self.random() < 0.5 else name, *words]

    def commands(self, count):
        made = []
        while len(made) < count:
            luck = self.random()
            if luck < 0.04:
                made += [["MULTI"]] + [self.command(QUEUED) for _ in range(self.randint(0, 6))]
                made += [[self.choice(["EXEC"] * 9 + ["DISCARD"])]]
            else:
                made.append(self.command(RARE if luck < 0.06 else COMMON))
        return made


ON_KEYS = """get get get set set set set setnx setex psetex getset getdel getex mget mset msetnx
    append strlen getrange substr setrange incr decr incrby decrby incrbyfloat expire pexpire
    expireat pexpireat ttl pttl expiretime pexpiretime persist del del unlink exists touch type
    rename renamenx""".split()
COMMON = ON_KEYS + ["watch"]
QUEUED = ON_KEYS * 3 + "select ping echo unwatch watch multi nonsense client".split()
RARE = "select keys dbsize ping echo client".split() * 4
RARE += "flushdb flushall exec discard unwatch nonsense".split()


def is_same(name, ours, theirs, queued):
    if ours == theirs:
        return True
    if name == "keys":
        return sorted(ours) == sorted(theirs)
    if name == "exec" and isinstance(ours, list) and ours[0] == theirs[0]:
        return all(is_same(*each, []) for each in zip(queued, ours[1:], theirs[1:], strict=True))
    if name not in TIMES or not (ours[:1] == theirs[:1] == b":"):
        return False
    found, wanted = int(ours[1:]) / TIMES[name], int(theirs[1:]) / TIMES[name]
    return wanted > 0 and wanted not in DATES and abs(found - wanted) < SLACK


def compare(server, protocol, count):
    generator = Generator(protocol)
    with Valkey() as valkey, Resp(valkey.redis_port, protocol) as theirs:
        with Resp(server.redis_port, protocol) as ours:
            queued, recent = [], []
            for _ in range(count // BATCH):
                commands = generator.commands(BATCH)
                replies = [each.pipeline(commands, each.raw) for each in (ours, theirs)]
                for words, found, wanted in zip(commands, *replies):
                    name = words[0].lower()
                    recent = recent[-19:] + [words]
                    assert is_same(name, found, wanted, queued), "\n".join(
                        str(each)[:200] for each in (*recent, found, wanted)
                    )
                    if wanted == b"+QUEUED\r\n":
                        queued.append(name)
                    elif name == "multi" and wanted == b"+OK\r\n":
                        queued = []


@pytest.mark.parametrize("protocol", [2, 3])
def test_a_cache_answers_as_valkey_does(protocol):
    with RedisServer() as server:
        compare(server, protocol, COMMANDS)


def test_a_store_answers_as_valkey_does(tmp_path):
    with RedisServer(f"--data_dir={tmp_path}/data", "--sync=everysec") as server:
        compare(server, 3, max(COMMANDS // 50, BATCH))
