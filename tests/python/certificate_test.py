"""--tls_cert_file and --tls_key_file."""

import contextlib
import hmac
import random
import shutil
import signal
import socket
import ssl
import struct
import subprocess

import pymemcache
import pytest
from certificates import EC, RSA, Authority, Pair
from support import PATIENCE, Connection, Server, eventually, refusal, run, store

TOKEN = b"the-token-of-this-test"
VERSIONS = ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3
NEEDS_TLS = b"this port takes only TLS"


@pytest.fixture(scope="module")
def authority(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("certificates"))


@pytest.fixture(scope="module")
def pair(authority):
    return authority.issue()


@pytest.fixture(scope="module")
def server(pair):
    with Server(*pair.flags, "--memcached_port=0") as server:
        yield server


@pytest.fixture(scope="module")
def token_flag(tmp_path_factory):
    path = tmp_path_factory.mktemp("token") / "token"
    path.write_bytes(TOKEN)
    return f"--auth_token_file={path}"


@pytest.fixture(scope="module")
def guarded(pair, token_flag):
    with Server(*pair.flags, token_flag, "--memcached_port=0") as server:
        yield server


class Secured(Connection):
    def __init__(self, server, context):
        super().__init__(server.port_of("memcached protocol"))
        self.socket = context.wrap_socket(self.socket, server_hostname="127.0.0.1")

    def exchange(self, commands):
        """On one thread, since two may not share a TLS socket."""
        self.socket.sendall(commands + b"mg end-of-exchange k\r\n")
        replies = self.read_until(self.END)
        assert replies.endswith(self.END), replies[-200:]
        return replies[: -len(self.END)]

    def name(self):
        return self.socket.getpeercert()["subject"][0][0][1]


def s_client(server, *flags):
    return ["openssl", "s_client", "-connect", f"127.0.0.1:{server.port_of('memcached protocol')}",
            *flags]


def talk(server, *flags):
    command = s_client(server, "-ign_eof", *flags)
    commands = "mn\r\nquit\r\nset key 0 0 999999\r\n"  # The last ends one that has not logged in.
    return run(*command, input=commands, errors="replace").stdout


@pytest.mark.parametrize("kind", [EC, RSA], ids=["ec", "rsa"])
def test_pymemcache_verifies_a_chain_and_shares_keys_with_native_clients(authority, kind):
    large = random.Random(1).randbytes(1 << 20)
    with Server(*authority.issue(kind=kind).flags, "--memcached_port=0") as server:
        for version in VERSIONS:
            client = pymemcache.Client(
                ("127.0.0.1", server.port_of("memcached protocol")), default_noreply=False,
                timeout=PATIENCE, tls_context=authority.client_context(version))
            with contextlib.closing(client):
                assert client.set_many({"small": version.name, "large": large}) == []
                assert client.get("large") == large
                assert client.sock.version() == version.name.replace("_", ".")
            assert server.cli("--transport=tcp", "get", "small").stdout == version.name


@pytest.mark.parametrize("version", VERSIONS, ids=lambda version: version.name)
def test_input_that_waits_inside_openssl_is_served(server, authority, version):
    """No event follows the last record, and it does not fit in the stream's buffer at once."""
    with Secured(server, authority.client_context(version)) as port:
        for size in (65_000, 65_536, 66_000, 81_000, 131_072, 200_000):
            command = store(b"key", b"v" * 990, rest=b" noreply")
            count = size // len(command) + 1
            with server.frozen() if size < 70_000 else contextlib.nullcontext():
                port.socket.sendall(command * count + b"mn\r\n")
            assert port.read_until(b"MN\r\n") == b"MN\r\n"


@pytest.mark.parametrize("version", VERSIONS, ids=lambda version: version.name)
def test_replies_that_fill_the_socket_arrive_whole(server, authority, version):
    value = random.Random(2).randbytes(100_000)
    with Secured(server, authority.client_context(version)) as port:
        assert port.exchange(store(b"big", value)) == b"STORED\r\n"
        reply = b"VALUE big 0 100000\r\n%s\r\nEND\r\n" % value
        assert port.exchange(b"get big\r\n" * 200) == reply * 200


def test_records_that_come_a_byte_at_a_time(server, authority):
    incoming, outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
    tls = authority.client_context().wrap_bio(incoming, outgoing, server_hostname="127.0.0.1")
    with server.memcached() as port:

        def finish(call):
            while True:
                with contextlib.suppress(ssl.SSLWantReadError):
                    return call()
                for byte in outgoing.read():
                    port.socket.sendall(bytes([byte]))
                assert incoming.write(port.socket.recv(65536)) > 0

        finish(tls.do_handshake)
        tls.write(b"mn\r\n")
        assert finish(tls.read) == b"MN\r\n"


@pytest.mark.parametrize("start, answer", [
    (store(b"clear", b"value"), b"CLIENT_ERROR "),
    (b"*1\r\n$4\r\nPING\r\n", b"-ERR "),
    (b"PING\r\n", b"-ERR "),
])
def test_clear_text_is_told_why_and_does_nothing(server, start, answer):
    with server.memcached() as port:
        port.socket.sendall(start + store(b"clear", b"value") * 10_000)
        reply = port.read_until()
    assert reply.startswith(answer + NEEDS_TLS) and reply.count(b"\n") == 1
    assert server.cli("get", "clear").returncode == 1
    eventually(lambda: NEEDS_TLS.decode() in server.log())


def test_a_binary_client_in_clear_is_told_why(server):
    header = struct.Struct(">BBHBBHIIQ")
    with server.memcached() as port:
        port.socket.sendall(header.pack(0x80, 0x0B, 0, 0, 0, 0, 0, 77, 0))
        reply = port.read_until()
    body = reply[header.size:]
    assert header.unpack_from(reply) == (0x81, 0x0B, 0, 0, 0, 0x20, len(body), 77, 0)
    assert body.startswith(NEEDS_TLS)


def test_old_versions_and_weak_suites_are_refused(server):
    assert "\nMN\n" in talk(server, "-tls1_2")
    assert "\nMN\n" not in talk(server, "-tls1_1", "-cipher", "ALL:@SECLEVEL=0")
    assert "\nMN\n" not in talk(server, "-tls1_2", "-cipher", "ECDHE-ECDSA-AES128-SHA")


def test_renegotiation_is_refused(server):
    with subprocess.Popen(s_client(server, "-tls1_2"), text=True, stdin=subprocess.PIPE,
                          stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as client:
        client.stdin.write("R\n")
        client.stdin.flush()
        client.wait(PATIENCE)
        assert "no renegotiation" in client.stderr.read()


def test_a_client_that_distrusts_the_certificate_is_logged(pair):
    with Server(*pair.flags, "--memcached_port=0") as server:
        with pytest.raises(ssl.SSLCertVerificationError):
            Secured(server, ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT))
        eventually(lambda: "check that the client trusts the certificate" in server.log())


def test_stalled_handshakes_are_closed_and_an_idle_client_is_not(server, authority):
    start = b"\x16\x03\x01" + struct.pack(">H", 200) + b"\x01"
    with contextlib.ExitStack() as stack:
        idle = stack.enter_context(Secured(server, authority.client_context()))
        stalled = [stack.enter_context(server.memcached()) for _ in range(len(start) + 1)]
        for size, connection in enumerate(stalled):
            connection.socket.sendall(start[:size])
        for connection in stalled:
            with contextlib.suppress(ConnectionResetError):  # It closes with bytes unread.
                assert connection.read_until() == b""
        assert idle.exchange(b"mn\r\n") == b"MN\r\n"


@pytest.mark.parametrize("version", VERSIONS, ids=lambda version: version.name)
def test_the_token_is_demanded_inside_tls(guarded, authority, version):
    with Secured(guarded, authority.client_context(version)) as port:
        commands = b"get key\r\n", store(b"in", b"me wrong"), store(b"in", b"me " + TOKEN)
        assert port.exchange(b"".join(commands)).splitlines() == [
            b"CLIENT_ERROR unauthenticated", b"CLIENT_ERROR authentication failure", b"STORED"]


def test_a_login_in_clear_is_refused(guarded):
    with guarded.memcached() as port:
        port.socket.sendall(store(b"in", b"me " + TOKEN))
        assert NEEDS_TLS in port.read_until()


def test_a_pre_shared_key_still_needs_no_login_and_its_name_alone_gives_nothing(guarded):
    secret = hmac.digest(b"leasekv key", TOKEN, "sha256").hex()
    named = "-psk_identity", hmac.digest(b"leasekv identity", TOKEN, "sha256")[:16].hex()
    assert "\nMN\n" in talk(guarded, *named, "-psk", secret)
    assert "\nMN\n" not in talk(guarded, *named, "-psk", "00" * 32)
    assert "unauthenticated" in talk(guarded, "-psk_identity", "other", "-psk", secret)


def test_a_named_key_that_the_suite_cannot_use_gives_nothing(guarded, tmp_path):
    """The server finds the key by its name, passes it over unproved, and shows its certificate."""

    def der(tag, content):
        return bytes([tag, len(content)]) + content

    # OpenSSL's form of a session: its version, TLS 1.3, TLS_AES_256_GCM_SHA384, no id, and a key.
    fields = der(2, b"\1"), der(2, b"\3\4"), der(4, b"\x13\2"), der(4, b""), der(4, bytes(48))
    pem = ssl.DER_cert_to_PEM_cert(der(0x30, b"".join(fields)))
    (tmp_path / "session").write_text(pem.replace("CERTIFICATE", "SSL SESSION PARAMETERS"))
    identity = hmac.digest(b"leasekv identity", TOKEN, "sha256")[:16].hex()
    output = talk(guarded, "-psk_identity", identity, "-psk_session", tmp_path / "session",
                  "-ciphersuites", "TLS_AES_256_GCM_SHA384")
    assert "unauthenticated" in output and "\nMN\n" not in output


def test_the_native_port_shows_no_certificate(guarded, token_flag, authority):
    assert guarded.cli("--transport=tcp", token_flag, "set", "key", "value").returncode == 0
    with socket.create_connection(("127.0.0.1", guarded.port), PATIENCE) as plain:
        with pytest.raises(OSError):
            authority.client_context().wrap_socket(plain, server_hostname="127.0.0.1")


def test_sighup_takes_a_new_pair_and_keeps_the_old_one_if_it_is_faulty(authority, tmp_path):
    first, second = authority.issue("first"), authority.issue("second", RSA)
    live = Pair(shutil.copy(first.chain, tmp_path), shutil.copy(first.key, tmp_path))
    context = authority.client_context()
    with Server(*live.flags, "--memcached_port=0") as server, Secured(server, context) as early:

        def name_after_reload(message):
            server.process.send_signal(signal.SIGHUP)
            server.wait_until(lambda: message in server.log())
            with Secured(server, context) as port:
                return port.name()

        shutil.copy(second.chain, live.chain)
        assert name_after_reload("keeping the old certificate: --tls_key_file") == "first"
        shutil.copy(second.key, live.key)
        assert name_after_reload('using the certificate "CN=second"') == "second"
        assert early.exchange(b"mn\r\n") == b"MN\r\n"
        assert "not valid now" not in server.log()


def test_one_file_may_hold_both(authority, pair, tmp_path):
    both = tmp_path / "both.pem"
    both.write_text(pair.key.read_text() + pair.chain.read_text())
    with Server(*Pair(both, both).flags, "--memcached_port=0") as server:
        with Secured(server, authority.client_context()) as port:
            assert port.exchange(b"mn\r\n") == b"MN\r\n"


def test_an_expired_certificate_is_warned_of(pair, tmp_path):
    expired = Pair(tmp_path / "expired.pem", pair.key)
    run("openssl", "x509", "-in", pair.chain, "-key", pair.key, "-days", "-1",
        "-out", expired.chain, check=True)
    with Server(*expired.flags, "--memcached_port=0") as server:
        assert "the certificate is not valid now" in server.log()


@pytest.mark.parametrize("check", [[], ["--check_flags"]], ids=["start", "check"])
def test_faults_are_named(authority, pair, tmp_path, check):
    def why(chain=pair.chain, key=pair.key):
        return refusal(*check, "--redis_port=0", *Pair(chain, key).flags)

    def converted(*command):
        run("openssl", *command, "-out", tmp_path / "converted", check=True)
        return tmp_path / "converted"

    assert "--tls_cert_file" in (text := why(chain=tmp_path / "none")) and "check the path" in text
    assert "--tls_key_file" in (text := why(key=tmp_path / "none")) and "check the path" in text
    assert "name a PEM file" in why(chain=tmp_path)
    assert "is empty" in why(chain="", key="")
    assert "does not match" in why(key=authority.issue().key)
    assert "does not match" in why(key=authority.issue(kind=RSA).key)
    assert "no certificate in PEM" in why(chain=pair.key)
    assert "no whole private key" in why(key=pair.chain)
    assert "-inform DER" in why(chain=converted("x509", "-in", pair.chain, "-outform", "DER"))
    for form in ([], ["-traditional"]):
        key = converted("pkey", "-in", pair.key, "-aes128", "-passout", "pass:secret", *form)
        assert "the key is encrypted" in (text := why(key=key)) and "Enter" not in text
    (tmp_path / "cut").write_text(pair.chain.read_text()[:-100])
    assert "certificate 2 is damaged" in why(chain=tmp_path / "cut")
    assert "at least 2048 bits" in why(*authority.issue(kind=["rsa:512"]))
    assert "needs --tls_key_file" in refusal(*check, "--redis_port=0", pair.flags[0])
    assert "needs --tls_cert_file" in refusal(*check, "--redis_port=0", pair.flags[1])
    assert "neither is on" in refusal(*check, *pair.flags)


def test_check_flags_passes_a_good_pair(pair):
    assert run("leasekv-server", "--check_flags", "--redis_port=0", *pair.flags).returncode == 0
