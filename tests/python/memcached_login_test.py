"""The memcached port of a server that has a token."""

import hmac
import io
import signal
import socket
import subprocess
import sys
import tempfile
import time

import memcached_binary_support as wire
import pylibmc
import pymemcache
import pytest
from certificates import Authority
from memcached_binary_support import NOT_AUTHORIZED, OK, put, request, sasl, statuses
from support import (
    PATIENCE, Connection, Process, Server, eventually, free_port, listens, refusal, run, store
)

UNAUTHENTICATED = b"CLIENT_ERROR unauthenticated\r\n"
FAILURE = b"CLIENT_ERROR authentication failure\r\n"
STORED = b"STORED\r\n"


def login(token):
    return store(b"auth", b"user " + token)


def ask(port, commands, host="127.0.0.1"):
    """Every reply to the commands, on a connection of their own."""
    with socket.create_connection((host, port), PATIENCE) as connection:
        connection.sendall(commands)
        connection.shutdown(socket.SHUT_WR)
        return connection.makefile("rb").read()


def responses_in(output):
    stream = io.BytesIO(output)
    return list(iter(lambda: wire.read_response(stream), None))


def ask_in_binary(port, *requests, host="127.0.0.1"):
    return responses_in(ask(port, b"".join(requests), host))


@pytest.fixture(scope="module")
def flags(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tokens")
    (folder / "user").write_text("sesame\nopen sesame\n")
    (folder / "admin").write_text("master\n")
    return f"--auth_token_file={folder}/user", f"--admin_token_file={folder}/admin"


@pytest.fixture(scope="module")
def server(flags):
    with Server(*flags, "--memcached_port=0") as server:
        yield server


@pytest.fixture
def port(server, flags):
    assert server.cli(flags[0], "set", "key", "private").returncode == 0
    return server.port_of("memcached protocol")


def test_nothing_works_before_the_login(port):
    commands = [b"get key", b"mg key v", b"delete key", b"flush_all", b"stats", b"version",
                b"append key 0 0 1", b"x"]
    assert ask(port, b"\r\n".join(commands) + b"\r\n") == UNAUTHENTICATED * len(commands)
    for wrong in (b"", b"sesam", b"sesame ", b"sesamesesame"):
        assert ask(port, login(wrong) + b"get key\r\n") == FAILURE + UNAUTHENTICATED
    assert ask(port, b"x" * 3000) == UNAUTHENTICATED
    assert ask(port, b"set a 0 0 5000\r\nget key\r\n") == b"CLIENT_ERROR auth token too long\r\n"
    for token in (b"sesame", b"open sesame", b"master"):
        assert (
            ask(port, login(token) + b"get key auth\r\n")
            == STORED + b"VALUE key 0 7\r\nprivate\r\nEND\r\n"
        )


def test_a_repeated_login_is_not_stored(port):
    assert ask(port, login(b"sesame") + login(b"master") + b"mg auth\r\nflush_all\r\n") == (
        STORED * 2 + b"EN\r\nOK\r\n"
    )
    quiet = store(b"auth", b"user sesame", rest=b" noreply")
    assert ask(port, login(b"sesame") + quiet + b"mg auth\r\n") == STORED + b"EN\r\n"


def test_a_later_login_may_have_any_key(port):
    commands = login(b"sesame") + store(b"other", b"me master") + b"mg other\r\nflush_all\r\n"
    assert ask(port, commands) == STORED * 2 + b"EN\r\nOK\r\n"


@pytest.mark.parametrize("value", [b"user new", b"user sesamf", b"alone", b"x" * 100_000], ids=len)
def test_a_set_of_a_login_key_that_is_no_login_fails(port, value):
    logins = login(b"sesame") + store(b"other", b"me sesame")
    commands = store(b"auth", value) + store(b"other", value) + b"mg auth\r\nmg other\r\nmg key\r\n"
    assert ask(port, logins + commands) == STORED * 2 + FAILURE * 2 + b"EN\r\nEN\r\nHD\r\n"


def test_a_value_that_only_looks_like_a_login_is_stored_after_a_pause(port):
    count, began = 2000, time.monotonic()
    commands = store(b"key", b"me mister") * count + b"mg key v\r\n"
    assert ask(port, login(b"sesame") + commands) == STORED * (count + 1) + b"VA 9\r\nme mister\r\n"
    assert time.monotonic() - began >= (count - 1) * 100e-6  # Load cannot make it shorter.


def test_a_login_may_arrive_byte_by_byte(port):
    with Connection(port) as connection:
        assert connection.exchange(*[bytes([byte]) for byte in login(b"sesame") * 2]) == STORED * 2


def test_flush_all_needs_the_admin_token(port):
    commands = b"flush_all\r\nmg key\r\n"
    assert (
        ask(port, login(b"sesame") + commands)
        == STORED + b"CLIENT_ERROR flush_all not allowed\r\nHD\r\n"
    )
    assert ask(port, login(b"master") + commands) == STORED + b"OK\r\nEN\r\n"


def test_with_only_an_admin_token_the_login_is_optional(flags):
    with Server(flags[1], "--memcached_port=0") as server:
        port = server.port_of("memcached protocol")
        assert (
            ask(port, store(b"key", b"two words") + b"flush_all\r\nmg key v\r\n")
            == STORED + b"CLIENT_ERROR flush_all not allowed\r\nVA 9\r\ntwo words\r\n"
        )
        commands = login(b"master") + b"mg auth\r\nflush_all\r\n"
        assert ask(port, commands) == STORED + b"EN\r\nOK\r\n"
        assert ask(port, b"mn\r\n" + commands) == b"MN\r\n" + STORED + b"EN\r\nOK\r\n"


def test_a_login_follows_a_change_of_token(tmp_path):
    (tmp_path / "token").write_text("old")
    with Server(f"--auth_token_file={tmp_path}/token", "--memcached_port=0") as server:
        port = server.port_of("memcached protocol")
        with server.memcached() as earlier:
            assert earlier.exchange(login(b"old")) == STORED
            (tmp_path / "token").write_text("new")
            server.process.send_signal(signal.SIGHUP)
            eventually(lambda: "reloaded the tokens" in server.log())
            assert ask(port, login(b"old") + login(b"new")) == FAILURE + STORED
            assert earlier.exchange(store(b"key", b"v")) == STORED


def test_the_replies_are_those_of_memcached(port, tmp_path):
    (tmp_path / "users").write_text("user:sesame\n")
    other = free_port()
    with Process(*f"memcached -u root -l 127.0.0.1 -p {other} -Y {tmp_path}/users".split()) as real:
        real.wait_until(lambda: listens(other))
        with Connection(port) as ours, Connection(other) as theirs:
            for command in [
                b"get some-other-key\r\n",
                b"set some-key 0 0\r\n",
                b"set some-key 0 0 x\r\n",
                login(b"wrong"),
                store(b"auth", b"sesame-alone"),
                b"set auth 0 0 11\r\nuser sesame!!",
                b"set auth x y 11 noreply\r\nuser sesame\r\n",
                b"get auth\r\n",
            ]:
                for side in (ours, theirs):
                    side.socket.sendall(command)
                assert ours.read_until(b"\r\n") == theirs.read_until(b"\r\n"), command


def test_pymemcache_logs_in_with_a_set(port):
    client = pymemcache.Client(("127.0.0.1", port), default_noreply=False)
    with pytest.raises(pymemcache.MemcacheClientError, match="unauthenticated"):
        client.get("key")
    assert client.set("auth", "user sesame") and client.get("key") == b"private"


def test_pylibmc_logs_in_with_a_set(port):
    client = pylibmc.Client([f"127.0.0.1:{port}"])
    assert client.set("auth", b"user sesame") and client.get("key") == b"private"


def test_only_sasl_and_version_work_before_a_binary_login(port):
    get = request(wire.GET, b"key")
    for first in (get, put(b"key", bytes(20_000), wire.SETQ), request(wire.STAT), request(0x40)):
        (refused,) = ask_in_binary(port, first, sasl(b"sesame"), get)
        assert refused.status == NOT_AUTHORIZED and b"SASL PLAIN" in refused.value
    for wrong in (sasl(b""), sasl(b"sesam"), sasl(b"sesame\0"),
                  request(wire.SASL_AUTH, b"PLAIN", value=b"user\0sesame"),
                  request(wire.SASL_AUTH, b"CRAM-MD5", value=b"\0user\0sesame"),
                  request(wire.SASL_STEP, b"PLAIN", value=b"\0user\0sesame")):
        assert statuses(ask_in_binary(port, wrong, get)) == [NOT_AUTHORIZED] * 2
    responses = ask_in_binary(
        port, request(wire.VERSION), request(wire.SASL_LIST), sasl(b"wrong"), sasl(b"sesame"), get)
    assert [response.value for response in responses] == [
        b"1.6.18-leasekv", b"PLAIN", b"Auth failure.", b"Authenticated", b"private"]


def test_a_binary_flush_needs_the_admin_token_and_a_failed_login_takes_no_rights(port):
    flush = request(wire.FLUSH)
    responses = ask_in_binary(port, sasl(b"sesame"), flush, sasl(b"master"), sasl(b"wrong"), flush)
    assert statuses(responses) == [OK, NOT_AUTHORIZED, OK, NOT_AUTHORIZED, OK]
    assert b"--admin_token_file" in responses[1].value


def test_with_only_an_admin_token_the_binary_login_is_optional(flags):
    with Server(flags[1], "--memcached_port=0") as server:
        responses = ask_in_binary(server.port_of("memcached protocol"), put(b"key", b"v"),
                                  request(wire.FLUSH), sasl(b"master"), request(wire.FLUSH))
        assert statuses(responses) == [OK, NOT_AUTHORIZED, OK, OK]


def test_binary_guesses_are_slowed(port):
    count, began = 2000, time.monotonic()
    responses = ask_in_binary(port, sasl(b"sesame"), sasl(b"mister") * count)
    assert statuses(responses) == [OK] + [NOT_AUTHORIZED] * count
    assert time.monotonic() - began >= (count - 1) * 100e-6  # Load cannot make it shorter.


def test_only_a_client_that_must_log_in_is_closed_if_it_does_not(port, flags, tmp_path):
    authority = Authority(tmp_path)
    with Server(*authority.issue().flags, flags[1], "--memcached_port=0") as optional, \
            optional.memcached() as idle:
        idle.socket = authority.client_context().wrap_socket(
            idle.socket, server_hostname="127.0.0.1")
        with Connection(port) as connection:
            connection.socket.sendall(request(wire.SASL_LIST))
            assert statuses(responses_in(connection.read_until())) == [OK]
        idle.socket.sendall(sasl(b"master") + request(wire.FLUSH) + request(wire.QUITQ))
        assert statuses(responses_in(idle.read_until())) == [OK, OK]


def test_inside_tls_the_first_byte_chooses_the_protocol_too(port):
    secret = hmac.digest(b"leasekv key", b"sesame", "sha256").hex()
    identity = hmac.digest(b"leasekv identity", b"sesame", "sha256")[:16].hex()
    done = subprocess.run(
        ["openssl", "s_client", "-quiet", "-connect", f"127.0.0.1:{port}", "-psk", secret,
         "-psk_identity", identity],
        input=request(wire.GET, b"key") + request(wire.QUITQ), capture_output=True,
        timeout=PATIENCE)
    assert [response.value for response in responses_in(done.stdout)] == [b"private"], done.stderr


@pytest.mark.parametrize("dump", [b"lru_crawler metadump all\r\n", b"stats cachedump 1 0\r\n"])
def test_listing_keys_needs_the_admin_token(port, dump):
    assert ask(port, dump) == UNAUTHENTICATED
    _, refused, after = ask(port, login(b"sesame") + dump + b"mn\r\n").splitlines()
    assert refused.startswith(b"CLIENT_ERROR this needs the admin token") and after == b"MN"
    assert b"key " in ask(port, login(b"master") + dump)


def test_no_flag_opens_the_port_without_the_token(flags):
    assert "drop --memcached_insecure" in refusal(
        flags[0], "--memcached_port=0", "--memcached_insecure"
    )


def test_a_login_from_beyond_loopback_is_refused():
    done = run("unshare", "--map-root-user", "--net", sys.executable, "-B", __file__)
    assert done.returncode == 0, done.stderr


def log_in_from_another_address():
    """Runs in a network namespace of its own."""
    run("ip", "link", "set", "lo", "up", check=True)
    run("ip", "address", "add", "192.0.2.1/32", "dev", "lo", check=True)
    with tempfile.NamedTemporaryFile("w") as token:
        print("sesame", file=token, flush=True)
        for flags in (
            [f"--auth_token_file={token.name}"],
            [f"--admin_token_file={token.name}", "--insecure", "--memcached_insecure"],
        ):
            with Server("--bind=0.0.0.0", "--memcached_port=0", *flags) as server:
                port, commands = server.port_of("memcached protocol"), login(b"sesame") + b"mn\r\n"
                refused = ask(port, commands, "192.0.2.1")
                assert refused.startswith(b"CLIENT_ERROR") and refused.count(b"\n") == 1
                assert b"connect over loopback" in refused
                if "--memcached_insecure" in flags:
                    assert ask(port, b"mn\r\n" + commands, "192.0.2.1") == b"MN\r\n" + refused
                assert ask(port, commands + b"mg auth\r\n") == STORED + b"MN\r\nEN\r\n"
                for first in (request(wire.SASL_LIST), sasl(b"sesame")):
                    (only,) = ask_in_binary(port, first, request(wire.NOOP), host="192.0.2.1")
                    assert only.status == NOT_AUTHORIZED and b"connect over loopback" in only.value


if __name__ == "__main__":
    log_in_from_another_address()
