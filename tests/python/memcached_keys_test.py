"""`lru_crawler metadump` and `stats cachedump`, and the tools that send them."""

import base64
import re
import time
import urllib.parse

import pytest
from cluster_support import Cluster
from support import Connection, Process, Server, eventually, free_port, listens, run, store

METADUMP, CACHEDUMP = b"lru_crawler metadump all\r\n", b"stats cachedump 1 0\r\n"
KEYS = sorted(b"%d-" % number + b"k" * 100 for number in range(2000))  # They take many pages.


def fill(server, value=b"v"):
    with server.memcached() as port:
        assert port.exchange(b"".join(store(key, value, rest=b" noreply") for key in KEYS)) == b""


def listed(server):
    """The keys, on which both commands must agree."""
    with server.memcached() as port:
        *described, end = port.exchange(METADUMP).splitlines()
        *items, other_end = port.exchange(CACHEDUMP).splitlines()
    keys = [urllib.parse.unquote_to_bytes(line.split()[0][4:]) for line in described]
    assert end == other_end == b"END" and keys == [line.split()[1] for line in items]
    return sorted(keys)


@pytest.fixture(scope="module")
def running():
    with Server("--memcached_port=0") as server:
        yield server


@pytest.fixture
def server(running):
    with running.memcached() as port:
        assert port.exchange(b"flush_all\r\n") == b"OK\r\n"
    return running


def test_the_replies_are_those_of_memcached(server):
    expiry, other = int(time.time()) + 5000, free_port()

    def neutral(reply):
        """Each server has its own sizes and versions, and memcached's clock lags a little."""
        reply = re.sub(rb"(la|cas|size)=\d+", rb"\1", reply)
        return re.sub(rb"\d{10}", lambda at: b"%d" % round(int(at[0]) - expiry, -2), reply)

    # With no LRU thread, memcached's cachedump shows every key at once.
    command = f"memcached -u root -l 127.0.0.1 -p {other} -o no_lru_maintainer".split()
    with Process(*command) as real:
        real.wait_until(lambda: listens(other))
        for setup in (b"set a%/~_-.\xff 0 0 2\r\nxy\r\n", b"gat %d a%%/~_-.\xff\r\n" % expiry):
            for line in [
                *[b"lru_crawler metadump " + classes for classes in b"all 2,1 5 0 64 x".split()],
                b"lru_crawler", b"lru_crawler metadump", b"lru_crawler metadump all x",
                *[b"stats cachedump " + words for words in
                  b"1 0|1 1 x|0 0|63 0|64 0|1|x 0|1 -1".split(b"|")],
            ]:
                replies = []
                for port in (other, server.port_of("memcached protocol")):
                    with Connection(port) as side:
                        side.exchange(setup)
                        side.socket.sendall(line + b"\r\n")  # memcached wants nothing behind it.
                        lists = line.endswith((b" all", b" 2,1", b" 1 0", b" 1 1 x"))
                        replies.append(neutral(side.read_until(b"END\r\n" if lists else b"\r\n")))
                assert replies[0] == replies[1], line


def test_a_cache_lists_each_live_key_once_and_counts_no_read(server):
    assert listed(server) == []
    fill(server)
    with server.memcached() as port:
        port.exchange(b"set over 0 -1 1\r\nx\r\n")
        assert port.exchange(b"stats cachedump 1 700\r\n").count(b"ITEM ") == 700
        reads = server.stats()["served_gets"]
        assert listed(server) == KEYS
        assert b"fetch=yes" not in port.exchange(METADUMP)
        assert server.stats()["served_gets"] == reads


def test_keys_that_a_line_cannot_name_are_escaped_or_left_out(server):
    assert server.cli("set", "k" * 251, "v").returncode == 0
    with server.memcached() as port:
        port.exchange(b"ms %s 1 b\r\nv\r\n" % base64.b64encode(b"a b\r\nEND"))
        assert re.fullmatch(rb"key=a%20b%0D%0AEND exp=-1 .*\nEND\r\n", port.exchange(METADUMP))
        assert port.exchange(CACHEDUMP) == b"END\r\n"


def test_a_reader_that_stalls_stops_its_listing_and_holds_up_nobody(server):
    fill(server)
    count = 200  # More than the kernel's buffers hold.
    with server.memcached() as stalled, server.memcached() as port:
        stalled.socket.sendall(METADUMP * count + store(b"last", b"v"))
        assert stalled.socket.recv(4) == b"key="
        assert listed(server) == KEYS
        assert port.exchange(b"flush_all\r\n") == b"OK\r\n"
        rest = stalled.read_until(b"STORED\r\n")
    assert rest.count(b"END\r\n") == count and rest.endswith(b"END\r\nEND\r\nSTORED\r\n")


def test_the_tools(server):
    fill(server)
    address = f"127.0.0.1:{server.port_of('memcached protocol')}"

    def output(*command):
        done = run(*command)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def tool(mode):
        return output("/usr/share/memcached/scripts/memcached-tool", address, mode)

    keys = [key.decode() for key in KEYS]
    assert sorted(output("memcdump", f"--servers={address}").split()) == keys
    assert sorted(re.findall(r"(?m)^key=(\S+) exp=-1 ", tool("keys"))) == keys
    assert sorted(re.findall(r"add (\S+) 0 0 1\nv\n", tool("dump"))) == keys
    assert tool("display").splitlines()[1].split()[4] == str(len(keys))


def test_a_data_directory_lists_keys_that_are_not_in_memory(tmp_path):
    flags = f"--data_dir={tmp_path}", "--memcached_port=0"
    with Server(*flags) as server:
        fill(server)
    with Server(*flags) as server:
        assert listed(server) == KEYS
        assert server.stats()["records"] == 0
        with server.memcached() as port:
            replies = port.exchange(store(b"new", b"v") * 3 + METADUMP)
        assert replies.startswith(b"STORED\r\n" * 3 + b"key=") and b"\nkey=new " in replies


def test_a_disk_cache_lists_evicted_keys(tmp_path):
    flags = "--memory=4MiB", f"--cache_dir={tmp_path}", "--cache_dir_size=64MiB"
    with Server(*flags, "--memcached_port=0") as server:
        fill(server, bytes(5000))
        eventually(lambda: server.stats()["cache_dir_evicted_bytes"] > 0)
        assert listed(server) == KEYS


def test_each_member_lists_its_own_keys(etcd):
    with Cluster(etcd, "keys") as cluster:
        cluster.join(2)
        fill(cluster.servers[0])
        first, second = map(listed, cluster.servers)
        assert first and second and sorted(first + second) == KEYS
