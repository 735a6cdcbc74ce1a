"""What the binary protocol does that memcached cannot be asked about."""

import json
import socket
import struct

import memcached_binary_support as wire
import pytest
from cluster_support import Cluster, cli
from memcached_binary_support import binary, put, request, sasl, statuses
from support import Server, eventually

KEYS = [b"key%d" % number for number in range(100)]


@pytest.fixture(scope="module")
def server():
    with Server("--memcached_port=0") as server:
        yield server


@pytest.fixture
def port(server):
    with binary(server) as connection:
        assert statuses(connection.exchange(request(wire.FLUSH))) == [wire.OK]
        yield connection


def test_all_protocols_share_values_flags_versions_and_ttls(server, port):
    (stored,) = port.exchange(put(b"key", b"one", flags=77, expiry=1000))
    info = json.loads(server.cli("info", "key", "--json").stdout)
    assert (info["flags"], int(info["version"])) == (77, stored.cas)
    with server.memcached() as text:
        reply = text.exchange(b"mg key v f c t\r\nms key 3 E12\r\ntwo\r\n").split()
    assert reply[2:4] + reply[5:] == [b"f77", b"c%d" % stored.cas, b"one", b"HD"]
    assert 900 < int(reply[4][1:]) <= 1000
    fetched, swapped = port.exchange(request(wire.GET, b"key") + put(b"key", b"three", cas=12))
    assert (fetched.cas, fetched.value, swapped.status) == (12, b"two", wire.OK)


def test_statistics_are_those_of_the_text_protocol(server, port):
    with server.memcached() as text:
        for group in (b"", b"settings", b"items", b"slabs"):
            *figures, end = port.exchange(request(wire.STAT, group))
            lines = text.exchange(b"stats %s\r\n" % group).splitlines()[:-1]
            assert [figure.key for figure in figures] == [line.split()[1] for line in lines] != []
            assert (end.status, end.key, end.value) == (wire.OK, b"", b"")
    version, *others = port.exchange(
        request(wire.VERSION) + request(wire.STAT, b"reset") + request(wire.STAT, b"x"))
    assert (version.value, statuses(others)) == (b"1.6.18-leasekv", [wire.OK, wire.NOT_FOUND])


def test_a_large_value_goes_both_ways_and_one_beyond_the_memory_is_refused(port):
    value = bytes(range(256)) * 20_000
    responses = port.exchange(put(b"key", value) + request(wire.GETK, b"key") * 2
                              + put(b"key", bytes(40 << 20)) + request(wire.GET, b"key"))
    assert statuses(responses) == [wire.OK] * 3 + [wire.OUT_OF_MEMORY, wire.NOT_FOUND]
    assert responses[1].value == responses[2].value == value


@pytest.mark.parametrize("start, status", [
    (put(b"key", b"", body_bytes=2**32 - 1), wire.TOO_LARGE),
    (request(wire.GET, bytes(65_535))[:24], wire.INVALID),
    (request(wire.GET, b"key", body_bytes=2**31)[:24], wire.INVALID),
    (request(wire.SASL_AUTH, b"PLAIN", body_bytes=5000)[:24], wire.NOT_AUTHORIZED),
], ids=["value", "key", "body", "login"])
def test_a_request_past_a_limit_is_refused_before_it_has_come(port, start, status):
    port.socket.sendall(start)
    assert wire.read_response(port.stream).status == status


def test_the_body_of_an_unknown_request_is_skipped(port):
    hidden = put(b"key", b"v") * 5000
    responses = port.exchange(request(0x40, b"key", b"x", hidden) + request(wire.GET, b"key"))
    assert statuses(responses) == [wire.UNKNOWN_COMMAND, wire.NOT_FOUND]


def test_a_client_that_dies_within_a_value_leaves_the_key_as_it_was(server, port):
    port.exchange(put(b"key", b"old"))
    with binary(server) as doomed:
        doomed.socket.sendall(put(b"key", bytes(500_000))[:50_000])
        doomed.socket.shutdown(socket.SHUT_WR)
        assert doomed.read_until() == b""
    eventually(lambda: server.stats()["transfer_bytes"] == 0)
    assert port.exchange(request(wire.GET, b"key"))[0].value == b"old"


def test_a_server_with_no_token_takes_any_login(port):
    listed, accepted = port.exchange(request(wire.SASL_LIST) + sasl(b"anything"))
    assert (listed.value, accepted.status) == (b"PLAIN", wire.OK)
    assert statuses(port.exchange(request(wire.FLUSH))) == [wire.OK]


def test_sets_share_their_syncs_and_are_answered_before_the_connection_ends(tmp_path):
    with Server(f"--data_dir={tmp_path}", "--memcached_port=0") as server, binary(server) as port:
        (delayed,) = port.exchange(request(wire.FLUSH, extras=struct.pack(">I", 5)))
        assert delayed.status == wire.INVALID and b"a restart would forget" in delayed.value
        before = server.stats()["disk_syncs"]
        port.socket.sendall(b"".join(
            put(key, b"v", wire.SETQ) + request(wire.NOOP, opaque=number)
            for number, key in enumerate(KEYS * 10)))
        port.socket.shutdown(socket.SHUT_WR)
        responses = list(iter(lambda: wire.read_response(port.stream), None))
        assert [response.opaque for response in responses] == list(range(1000))
        assert server.stats()["disk_syncs"] - before < 200


def test_a_member_asks_the_others_for_many_keys_at_once(etcd):
    with Cluster(etcd, "ahead", "--etcd_lease=60s") as cluster:
        cluster.join(3)
        asked, stopped, running = cluster.servers
        with binary(asked) as port:
            assert port.exchange(b"".join(put(key, key, wire.SETQ) for key in KEYS)) == []
            share = running.stats()["records"]
            with stopped.frozen():
                port.socket.sendall(b"".join(request(wire.GETKQ, key) for key in KEYS))
                eventually(lambda: running.stats()["served_gets"] == share > 0)
            assert [(got.key, got.value) for got in port.exchange()] == list(zip(KEYS, KEYS))


def test_a_failure_gives_its_reason_and_ends_a_batch_of_gets():
    with Server("--memcached_port=0") as listed, Server() as other, binary(listed) as port:
        assert cli(f"{listed.address},{other.address}", "set", "key", "v").returncode == 0
        (failed,) = port.exchange(request(wire.GET, b"key"))
        assert failed.status == wire.TEMPORARY_FAILURE and b"the server belongs to" in failed.value
        assert not port.closed
        assert statuses(port.exchange(request(wire.GETKQ, b"key") * 2)) == [wire.TEMPORARY_FAILURE]
        assert port.closed
