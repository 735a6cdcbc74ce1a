"""A server with default settings, as a new user meets it."""

import pathlib
import subprocess
import time

import pytest
from support import Server, eventually, free_port, port_of_a_trusted_server, run, store

VALUE = b"v" * 1000
RECORD_BYTES = 1072
WAITS = "requests for keys wait"


@pytest.fixture
def server():
    with Server("--memory=4MiB", "--memcached_port=0") as server:
        yield server


def room_of(server):
    return int(server.stats()["capacity_bytes"] / RECORD_BYTES)


@pytest.mark.parametrize("lag", [0.2, 0.8])
def test_keys_on_the_memcached_port_are_read_long_after_their_write(server, lag):
    room = room_of(server)
    behind = int(lag * room)
    with server.memcached() as port:
        for turnover in range(3):
            keys = range(turnover * room, (turnover + 1) * room)
            requests = (store(b"k%d" % i, VALUE) + b"mg k%d\r\n" % (i - behind) for i in keys)
            hits = port.exchange(b"".join(requests)).count(b"HD")
    assert hits / room > 0.98


def test_expired_records_go_unasked_and_leave_their_room_to_new_ones(server):
    half = int(0.48 * room_of(server))
    with server.memcached() as port:
        brief = b"set brief%d 0 1 1000\r\n" + VALUE + b"\r\n"
        port.exchange(b"".join(store(b"live%d" % i, VALUE) + brief % i for i in range(half)))
        eventually(lambda: server.stats()["records"] == half)
        port.exchange(b"".join(store(b"new%d" % i, VALUE) for i in range(half)))
    stats = server.stats()
    assert (stats["records"], stats["evictions"]) == (2 * half, 0)


def shared_memory(server):
    """What a client that connects now can read."""
    descriptors = pathlib.Path(f"/proc/{server.process.pid}/fd").iterdir()
    return next(fd for fd in descriptors if "memfd:leasekv " in str(fd.readlink())).read_bytes()


@pytest.mark.parametrize(
    "removal",
    [
        b"delete key\r\n",
        b"flush_all\r\n",
        b"touch key 1\r\n",
        store(b"key", b"shorter"),
        store(b"key", b"longer" * 9000),
    ],
    ids=["delete", "flush", "expiry", "shorter", "longer"],
)
def test_a_value_that_is_gone_is_wiped(server, removal):
    with server.memcached() as port:
        port.exchange(store(b"key", b"secret" * 5000), store(b"neighbour", b"value"))
        assert b"secret" in shared_memory(server)
        port.exchange(removal)
        eventually(lambda: b"secret" not in shared_memory(server))


def test_an_upload_that_stalls_does_not_keep_a_deleted_value_readable(server):
    with server.memcached() as port:
        port.exchange(store(b"key", b"secret" * 50000))
        port.socket.sendall(b"delete key\r\nset slow 0 0 300000\r\n")
        eventually(lambda: server.stats()["transfer_bytes"] > 0)
        # A byte now and then keeps the upload, and so its block, alive.
        eventually(lambda: port.socket.send(b"x") and b"secret" not in shared_memory(server))


def test_only_a_server_that_follows_a_trusted_one_waits():
    port = f"--port={free_port()}"
    time.sleep(2.2)  # Another test's server may have had this port.
    with Server(port) as first:
        assert first.cli("set", "key", "value").returncode == 0
        assert WAITS not in first.log()
    port, trusted_until = port_of_a_trusted_server()
    with Server(port) as second:
        assert second.cli("get", "key").returncode == 1
        assert time.monotonic() >= trusted_until
    time.sleep(2.2)
    with Server(port) as third:
        assert third.cli("get", "key").returncode == 1
        assert WAITS not in third.log()


def test_a_command_may_come_before_its_server_listens():
    port = free_port()
    words = ["leasekv-cli", f"--server=127.0.0.1:{port}", "set", "key", "value"]
    assert "refused" in run(*words).stderr

    def early_command_succeeds():
        with subprocess.Popen(words) as command:
            time.sleep(0.1)
            with Server(f"--port={port}"):
                return command.wait() == 0

    # On a busy machine the server may take longer to start than a command allows it.
    eventually(early_command_succeeds)


@pytest.mark.parametrize("is_store", [False, True])
def test_versions_rise_across_restarts(tmp_path, is_store):
    flags = [f"--data_dir={tmp_path}"] if is_store else []
    versions = []
    for _ in range(4):
        with Server("--memcached_port=0", *flags) as server, server.memcached() as port:
            versions.append(int(port.exchange(b"ms key 1 c\r\nv\r\n").split()[1][1:]))
    assert versions == sorted(set(versions))
