"""What the memcached port does that memcached cannot be asked about."""

import concurrent.futures
import json
import socket
import time

import pytest
from support import PATIENCE, Process, Server, eventually, run, store


@pytest.fixture(scope="module")
def server():
    with Server("--memcached_port=0", "--max_read_lease=3s", "--read_lease_term=3s") as server:
        yield server


@pytest.fixture
def port(server):
    with server.memcached() as connection:
        assert connection.exchange(b"flush_all\r\n") == b"OK\r\n"
        yield connection


def test_both_protocols_share_values_flags_versions_and_ttls(server, port):
    port.exchange(b"set key 77 1000 3\r\none\r\n")
    info = json.loads(server.cli("info", "key", "--json").stdout)
    assert (
        info["flags"] == 77
        and 900 < json.loads(server.cli("leases", "key", "--json").stdout)["ttl_s"] <= 1000
    )
    assert port.exchange(b"mg key c\r\n") == b"HD c%s\r\n" % info["version"].encode()
    assert server.cli("cas", "key", "two", info["version"], "--ttl=100ms").returncode == 0
    eventually(lambda: port.exchange(b"get key\r\n") == b"END\r\n")


@pytest.mark.parametrize(
    "write",
    [
        b"set %s 0 0 1\r\nx",
        b"append %s 0 0 1\r\nx",
        b"delete %s",
        b"gat 100 %s",
        b"md %s I",
        b"flush_all 0 %.0s",
    ],
)
def test_a_write_recalls_read_leases_and_a_read_does_not(server, port, write):
    key = b"user6284781860667377211"  # YCSB's first.
    with Process(
        "leasekv-bench",
        f"--server={server.address}",
        "--workload=c",
        "--records=1",
        "--local_cache=1MiB",
        "--rate=500",
        "--duration=100s",
    ) as holder:
        holder.wait_until(
            lambda: "read_leases           1" in server.cli("leases", key.decode()).stdout
        )
        before = server.stats()["recalls"]
        port.exchange(b"get %s\r\nmg %s v\r\n" % (key, key))
        assert server.stats()["recalls"] == before
        port.exchange(write % key + b"\r\n")
        assert server.stats()["recalls"] > before


def test_a_read_renews():
    with Server(
        "--memcached_port=0", "--policy=lease", "--lease_term=100ms"
    ) as server, server.memcached() as port:

        def age(key):
            return json.loads(server.cli("leases", key, "--json").stdout)["residency_age_s"]

        port.exchange(store(b"unread", b""), store(b"peeked", b""), store(b"read", b""))
        time.sleep(1)
        port.exchange(b"get read\r\nmg peeked u\r\n")
        assert age("read") + 0.9 < min(age("unread"), age("peeked"))


def test_one_of_many_clients_wins_each_refill(server, port):
    def ask(_):
        with server.memcached() as own:
            return own.exchange(b"mg page N30 v\r\n").split(b"\r\n")[0]

    with concurrent.futures.ThreadPoolExecutor(20) as clients:
        assert sorted(clients.map(ask, range(20))) == [b"VA 0 W"] + [b"VA 0 Z"] * 19
        port.exchange(b"ms page 3\r\nold\r\nmd page I\r\n")
        assert sorted(clients.map(ask, range(20))) == [b"VA 3 X W"] + [b"VA 3 Z X"] * 19
    assert server.cli("get", "page").stdout == "old"


def test_a_delayed_flush_outlives_its_connection(server, port):
    with server.memcached() as other:
        assert (
            other.exchange(store(b"key", b"v") + b"flush_all 1\r\nmg key\r\n")
            == b"STORED\r\nOK\r\nHD\r\n"
        )
    eventually(lambda: port.exchange(b"mg key\r\n") == b"EN\r\n")


def test_an_expiry_turns_from_a_duration_into_a_date_after_30_days(port):
    def ttl_of(expiry):
        reply = port.exchange(b"set key 0 %d 1 noreply\r\nv\r\nmg key t\r\n" % expiry)
        return None if reply == b"EN\r\n" else int(reply.removeprefix(b"HD t"))

    month, half_year = 30 * 86400, 183 * 86400
    assert [ttl_of(expiry) for expiry in (0, -1, month + 1, half_year)] == [-1, None, None, None]
    assert ttl_of(month) == pytest.approx(month, abs=PATIENCE)
    assert ttl_of(int(time.time()) + half_year) == pytest.approx(half_year, abs=PATIENCE)


def test_the_deliberate_differences(port):
    assert (
        port.exchange(store(b"n", b"100") + b"decr n 95\r\nmg n v\r\n")
        == b"STORED\r\n5\r\nVA 1\r\n5\r\n"
    )
    assert port.exchange(b"set n 4294967296 0 0\r\n") == b"CLIENT_ERROR bad command line format\r\n"
    assert port.exchange(b"mg n T99999999999 t\r\n") == b"HD t%d\r\n" % (3653 * 86400)
    assert port.exchange(b"ms n 70000000 MA\r\n" + bytes(70_000_000) + b"\r\nmg n v\r\n") == (
        b"SERVER_ERROR object too large for cache\r\nVA 1\r\n5\r\n"
    )


def test_a_value_with_no_room_deletes_the_key_only_for_a_plain_set(port):
    huge = bytes(40 << 20)
    refusal = b"SERVER_ERROR out of memory storing object\r\n"
    port.exchange(store(b"key", b"old"))
    assert port.exchange(store(b"key", huge, b"replace") + b"mg key\r\n") == refusal + b"HD\r\n"
    assert port.exchange(store(b"key", huge) + b"mg key\r\n") == refusal + b"EN\r\n"


@pytest.mark.parametrize(
    "last, farewell",
    [
        (b"", b""),
        (b"quit\r\nget key\r\n", b""),
        (b"POST / HTTP/1.1\r\n\r\nflush_all\r\n", b""),
        (b"x" * 200_000, b"CLIENT_ERROR line too long\r\n"),
        (b"get" + b" a" * 40_000 + b"k" * 300, b"CLIENT_ERROR bad command line format\r\n"),
    ],
    ids=["end of input", "quit", "http", "long line", "long key"],
)
def test_every_reply_arrives_before_the_connection_closes(port, last, farewell):
    value = b"v" * 1_000_000
    port.exchange(store(b"key", value))
    port.socket.sendall(b"mg key v\r\n" * 8 + last)
    port.socket.shutdown(socket.SHUT_WR)
    assert port.read_until() == (b"VA 1000000\r\n%s\r\n" % value) * 8 + farewell


def test_clients_that_stall_hold_up_nobody_and_keep_no_memory(server, port):
    port.exchange(store(b"large", bytes(2 << 20)))
    with server.memcached() as reader, server.memcached() as writer:
        reader.socket.sendall(b"get large\r\n" * 100)
        writer.socket.sendall(store(b"half", bytes(500_000))[:100_000])
        eventually(lambda: server.stats()["transfer_bytes"] > 2 << 20)
        assert port.exchange(store(b"small", b"v") + b"mg half\r\n") == b"STORED\r\nEN\r\n"
        eventually(lambda: server.stats()["connections_memcached"] == 1)
    assert server.stats()["transfer_bytes"] == 0


def test_100_clients_that_die_within_a_value_leave_the_key_as_it_was(server, port):
    port.exchange(store(b"key", b"old"))
    eventually(lambda: server.stats()["connections_memcached"] == 1)
    used = server.stats()["used_bytes"]
    for _ in range(100):
        with server.memcached() as doomed:
            doomed.exchange()
            doomed.socket.sendall(store(b"key", bytes(500_000))[:50_000])
    eventually(lambda: server.stats()["connections_memcached"] == 1)
    assert (server.stats()["transfer_bytes"], server.stats()["used_bytes"]) == (0, used)
    assert port.exchange(b"mg key v\r\n" + store(b"key", bytes(500_000))) == (
        b"VA 3\r\nold\r\nSTORED\r\n"
    )


def test_past_the_connection_limit_comes_a_refusal():
    with Server("--memcached_port=0", "--max_connections=1") as server, server.memcached() as first:
        first.socket.sendall(b"mn\r\n")
        first.read_until(b"MN\r\n")
        with server.memcached() as second:
            assert b"raise --max_connections" in second.read_until()


def test_beyond_loopback_it_needs_its_own_opt_in():
    done = run("leasekv-server", "--port=0", "--bind=0.0.0.0", "--insecure", "--memcached_port=0")
    assert done.returncode == 2 and "add --memcached_insecure" in done.stderr
