"""What the network sees of a server that has a token, and whom a client with one believes."""

import contextlib
import hmac
import pathlib
import socket
import ssl
import struct
import subprocess
import threading
import time

import pytest
from cluster_support import cli, settled
from support import PATIENCE, Connection, Server, eventually, listening, run, store

TOKEN, KEY, VALUE = b"the-token-of-this-test", b"a-telling-key", b"a-private-value"


@pytest.fixture(scope="module")
def token_flag(tmp_path_factory):
    path = tmp_path_factory.mktemp("token") / "token"
    path.write_bytes(TOKEN)
    return f"--auth_token_file={path}"


@pytest.fixture(scope="module")
def server(token_flag):
    with Server(token_flag, "--memcached_port=0") as server:
        yield server


class Relay(contextlib.ExitStack):
    """Leads from a port of 127.0.0.1 to the same port of 127.0.0.2, and records what passes."""

    def __init__(self):
        super().__init__()
        self.records = []
        self.port = int(self.enter_context(listening(self.relay, join=False)).split(":")[1])

    def copy(self, source, sink):
        self.records.append(record := bytearray())
        with contextlib.suppress(OSError):
            while part := source.recv(65536):
                record += part
                sink.sendall(part)
            sink.shutdown(socket.SHUT_WR)

    def relay(self, near):
        target = "127.0.0.2", self.port
        with contextlib.suppress(OSError), socket.create_connection(target) as far:
            replies = threading.Thread(target=self.copy, args=(far, near), daemon=True)
            replies.start()
            self.copy(near, far)
            replies.join()

    def shows(self):
        assert sum(map(len, self.records)) > 0
        return {text for text in (TOKEN, KEY, VALUE) if any(text in seen for seen in self.records)}


@pytest.fixture(params=["token", "no token"])
def case(request, token_flag):
    """The flags, and what a capture shows. Without a token it must find the key and the value."""
    return ([token_flag], set()) if request.param == "token" else ([], {KEY, VALUE})


def test_a_capture_of_a_client(case):
    flags, expected = case
    with Relay() as relay, Server("--bind=127.0.0.2", f"--port={relay.port}", *flags) as server:
        server.cli("--transport=tcp", *flags, "set", KEY.decode(), VALUE.decode())
        assert server.cli("--transport=tcp", *flags, "get", KEY.decode()).stdout == VALUE.decode()
        assert relay.shows() == expected


def test_a_capture_of_a_handover_and_of_forwarded_commands(etcd, case):
    flags, expected = case
    name = f"captured{len(flags)}"
    address = f"etcd://127.0.0.1:{etcd.port}/{name}"
    flags = f"--etcd={etcd.url}", f"--cluster={name}", *flags
    keys = [KEY + b"%d" % number for number in range(40)]
    large = VALUE * 20_000
    with Relay() as native, Server(*flags, "--memcached_port=0") as first:
        settled(address, 1)
        with first.memcached() as port:
            port.exchange(store(b"login", b"user " + TOKEN) if not expected else b"")
            assert port.exchange(*[store(key, VALUE) for key in keys]) == b"STORED\r\n" * 40
            with Server(
                *flags,
                "--bind=127.0.0.2",
                f"--port={native.port}",
                "--advertise=127.0.0.1",
            ):
                eventually(lambda: min(settled(address, 2).values()) > 0)
                assert native.shows() == expected
                native.records.clear()
                assert port.exchange(b"get %s\r\n" % b" ".join(keys)).count(VALUE) == 40
                for key in keys:
                    assert large in port.exchange(store(key, large), b"get %s\r\n" % key)
                assert native.shows() == expected
                assert port.exchange(b"flush_all\r\n") == b"OK\r\n"
                assert cli(address, *flags[2:], "keys").stdout == ""


def test_a_member_with_another_token_is_named_at_once(etcd, token_flag, tmp_path):
    (tmp_path / "other").write_text("other")
    flags = f"--etcd={etcd.url}", "--cluster=mixed", "--memcached_port=0"
    with Server(*flags, token_flag) as first:
        settled(f"etcd://127.0.0.1:{etcd.port}/mixed", 1)
        with Server(*flags, f"--auth_token_file={tmp_path}/other") as second:
            second.wait_until(lambda: "does not share this server's token" in first.log())
            with second.memcached() as port:
                port.socket.sendall(store(b"login", b"user other") + b"flush_all\r\nmn\r\n")
                assert b"the same token files" in port.read_until(b"MN\r\n")


def test_a_token_is_refused_by_a_server_that_has_none(token_flag):
    with Server() as server:
        assert "the server has none" in server.cli(token_flag, "stats").stderr


def test_a_client_does_not_take_a_welcome_in_clear(token_flag):
    with Server() as real:
        hellos = []

        def record(connection):
            hellos.append(connection.recv(4096))

        with listening(record) as address:
            run("leasekv-cli", f"--server={address}", "stats")
        with Connection(real.port) as connection:
            connection.socket.sendall(hellos[0])
            welcome = connection.socket.recv(4096)
    assert welcome[4:8] == b"LSKV" and welcome[10] == 0
    received = []

    def pretend(connection):
        received.append(connection.recv(4096))
        connection.sendall(welcome)
        with contextlib.suppress(OSError):
            received.append(connection.recv(4096))

    with listening(pretend) as address:
        done = cli(address, "--transport=tcp", token_flag, "set", KEY.decode(), VALUE.decode())
    assert done.returncode == 2 and "cannot prove itself" in done.stderr
    assert not any(text in b"".join(received) for text in (TOKEN, KEY, VALUE, b"LSKV"))


def test_a_client_does_not_take_a_certificate(token_flag, tmp_path, monkeypatch):
    pem = tmp_path / "server.pem"
    request = "openssl req -x509 -newkey ed25519 -nodes -subj /CN=127.0.0.1".split()
    run(*request, "-keyout", tmp_path / "key", "-out", pem, check=True)
    monkeypatch.setenv("SSL_CERT_FILE", str(pem))  # Not even one that the system trusts.
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(pem, tmp_path / "key")
    received = []

    def pretend(connection):
        with contextlib.suppress(OSError), context.wrap_socket(connection, True) as secured:
            received.append(secured.recv(4096))

    with listening(pretend) as address:
        assert "showed a certificate" in cli(address, token_flag, "stats").stderr
    assert not received


def test_the_documented_key_gives_tls_13_with_a_key_exchange_and_no_ticket(server):
    secret = hmac.digest(b"leasekv key", TOKEN, "sha256").hex()
    identity = hmac.digest(b"leasekv identity", TOKEN, "sha256")[:16].hex()

    def talk(*flags):
        address = f"127.0.0.1:{server.port_of('memcached protocol')}"
        command = "openssl", "s_client", "-connect", address, "-ign_eof", "-psk", secret
        return run(
            *command, "-psk_identity", identity, *flags, input="mn\r\nquit\r\n", errors="replace"
        ).stdout

    output = talk("-allow_no_dhe_kex", "-msg")
    assert "\nMN\n" in output and "TLSv1.3" in output and "Server Temp Key" in output
    assert "NewSessionTicket" not in output
    assert "\nMN\n" not in talk("-tls1_2")


def test_stalled_handshakes_hold_up_nobody_and_are_closed(server, token_flag):
    start = b"\x16\x03\x01" + struct.pack(">H", 200) + b"\x01"
    with contextlib.ExitStack() as stack:
        stalled = []
        for port in (server.port, server.port_of("memcached protocol")):
            for size in range(len(start) + 1):
                stalled.append(stack.enter_context(Connection(port)))
                stalled[-1].socket.sendall(start[:size])
        assert server.cli(token_flag, "--transport=tcp", "stats").returncode == 0
        for connection in stalled:
            with contextlib.suppress(ConnectionResetError):  # It closes with bytes unread.
                assert connection.read_until() == b""


def test_a_connection_keeps_within_its_memory(token_flag):
    count = 100
    with Server(token_flag, "--memory=64MiB") as server:

        def anonymous_kib():
            with open(f"/proc/{server.process.pid}/status") as status:
                return int(status.read().split("RssAnon:")[1].split()[0])

        if b"Sanitizer" in pathlib.Path(f"/proc/{server.process.pid}/exe").read_bytes() or (
            "san.so" in pathlib.Path(f"/proc/{server.process.pid}/maps").read_text()
        ):
            pytest.skip("a sanitizer has memory of its own")
        server.cli(token_flag, "set", "key", "value")
        before = anonymous_kib()
        with subprocess.Popen(
            ["leasekv-bench", f"--server={server.address}", token_flag, "--transport=tcp",
             f"--threads={count}", "--records=100", "--value_size=100000", "--workload=a",
             f"--timeout={PATIENCE}s", "--operations=3000"],
            stdout=subprocess.DEVNULL,
        ) as bench:
            peak = before
            while bench.poll() is None:
                peak = max(peak, anonymous_kib())
                time.sleep(0.01)
        print(f"{(peak - before) / count} KiB for each connection")
        assert bench.returncode == 0 and 64 < (peak - before) / count <= 256
