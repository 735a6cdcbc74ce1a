"""The Redis port: what Valkey cannot be the oracle for."""

import concurrent.futures
import contextlib
import random
import socket
import subprocess
import time

import pytest
from certificates import Authority
from redis_support import Failure, RedisServer, Resp, encode
from support import PATIENCE, eventually, store

MIB = 1 << 20


@pytest.fixture(scope="module")
def running():
    with RedisServer("--memcached_port=0", "--memory=256MiB") as server:
        yield server


@pytest.fixture
def server(running):
    with Resp(running.redis_port) as call:
        assert call("FLUSHALL") == "OK"
    return running


@pytest.fixture
def call(server):
    with Resp(server.redis_port, protocol=3) as connection:
        yield connection


@pytest.fixture
def other(server):
    with Resp(server.redis_port) as connection:
        yield connection


def test_database_0_has_the_keys_of_the_other_ports(server, call):
    assert server.cli("set", "native", "1").returncode == 0 and call("INCR", "native") == 2
    assert server.cli("get", "native").stdout.strip() == "2"
    with server.memcached() as memcached:
        assert memcached.exchange(store(b"shared", b"a")) == b"STORED\r\n"
        assert call("APPEND", "shared", "b") == 2
        assert memcached.exchange(b"get shared\r\n") == b"VALUE shared 0 2\r\nab\r\nEND\r\n"
    assert (call("SELECT", 1), call("GET", "native"), call("SET", "own", 1)) == ("OK", None, "OK")
    assert sorted(server.cli("keys").stdout.split()) == ["native", "shared"]


def test_an_export_has_every_database(server, call):
    call.pipeline([["SET", "", "empty"], ["SELECT", 3], ["SET", "key", "three", "EX", 1000]])
    stream = subprocess.run(["leasekv-cli", f"--server={server.address}", "export"],
                            capture_output=True, check=True).stdout
    with RedisServer() as second, Resp(second.redis_port) as copy:
        subprocess.run(["leasekv-cli", f"--server={second.address}", f"--timeout={PATIENCE}s",
                        "import"], input=stream, capture_output=True, check=True)
        assert copy("GET", "") == b"empty"
        assert (copy("SELECT", 3), copy("GET", "key")) == ("OK", b"three")
        assert 0 < copy("TTL", "key") <= 1000


def test_it_names_itself_beside_the_redis_version(call):
    hello = call("HELLO")
    assert (hello[b"server"], hello[b"version"]) == (b"redis", b"7.4.0")
    assert hello[b"leasekv_version"]
    assert b"redis_version:7.4.0\r\nserver_name:leasekv\r\n" in call("INFO", "server")


@pytest.mark.parametrize("command, what", [
    ("LPUSH", "lists"), ("hset", "hashes"), ("ZADD", "sorted sets"), ("SETBIT", "bit commands"),
    ("EVALSHA", "Lua scripts"), ("SUBSCRIBE", "pub/sub"), ("JSON.GET", "modules")])
def test_what_is_not_supported_is_named(call, command, what):
    assert call(command, "a", "b").text.endswith(f"leasekv does not support {what}")


def test_a_key_past_the_limit_gets_an_error_that_names_it(call):
    for database, limit in (0, 1024), (1, 1016):
        assert call.pipeline([["SELECT", database], ["SET", "k" * limit, 1]]) == ["OK", "OK"]
        for words in ["GET"], ["MSET", "a", 1], ["RENAME", "k" * limit], ["WATCH"]:
            tail = ["v"] if words[0] == "MSET" else []
            assert f"the limit is {limit}" in call(*words, "k" * (limit + 1), *tail).text
        assert call("KEYS", "*") == [b"k" * limit]


def test_a_ttl_past_the_limit_gets_the_longest(call):
    call("SET", "key", 1, "EX", 10**10)
    assert 3652 * 86400 < call("TTL", "key") <= 3653 * 86400


def test_a_value_past_the_limit_is_refused_before_it_has_come(call):
    size = 64 * MIB + 1
    call("SET", "key", "old")
    call.socket.sendall(b"*3\r\n$3\r\nSET\r\n$3\r\nkey\r\n$%d\r\n" % size)
    assert "over the limit of 64MiB" in call.reply().text
    call.socket.sendall(bytes(size) + b"\r\n")
    assert call("GET", "key") == b"old"


def test_large_values_keep_their_place_among_small_ones(call):
    values = [random.Random(size).randbytes(size) for size in (16_345, 65_536, 5, 3 * MIB, 70_000)]
    sets = [["SET", number, value, "EX", 100] for number, value in enumerate(values)]
    gets = [["GET", number] for number in range(len(values))]
    assert call.pipeline(sets + gets) == ["OK"] * len(values) + values
    assert call("MGET", *range(len(values))) == values
    assert call("GETRANGE", 3, 100, -100_001) == values[3][100:-100_000]
    assert (call("RENAME", 3, "moved"), call("GETDEL", "moved")) == ("OK", values[3])


def test_a_long_pipeline_may_be_sent_before_any_reply_is_read(call):
    key, value, count = "k" * 1000, bytes(1000), 30_000
    call("SET", key, value)
    call.socket.sendall(encode("GET", key) * count + b"QUIT\r\n")
    assert call.input.read() == b"$1000\r\n%s\r\n" % value * count + b"+OK\r\n"


def test_commands_may_come_a_byte_at_a_time(call):
    for byte in encode("SET", "key", "a\r\nb") + b"*0\r\n\r\nappend key 'c d'\nGET \"\\x6bey\"\r\n":
        call.socket.sendall(bytes([byte]))
        time.sleep(0.0002)
    assert [call.reply() for _ in range(3)] == ["OK", 7, b"a\r\nbc d"]


@pytest.mark.parametrize("sent, why", [
    (b"*x\r\n", "invalid multibulk length"), (b"*1\r\n$-1\r\n", "invalid bulk length"),
    (b"*1\r\nGET\r\n", "expected '$', got 'G'"), (b'GET "a\r\n', "unbalanced quotes in request"),
    (b"a" * 70_000, "too big inline request"), (b"*1\r\n$1\r\nabc", "invalid CRLF in request")],
    ids=lambda value: str(value[:12]))
def test_broken_framing_ends_the_connection_after_the_earlier_replies(call, sent, why):
    call.socket.sendall(b"SET key 1\r\n" + sent)
    assert call.input.read() == b"+OK\r\n-ERR Protocol error: %s\r\n" % why.encode()


def test_a_web_page_cannot_send_commands(call, other):
    call.socket.sendall(b"POST / HTTP/1.1\r\nHost: localhost\r\n\r\nSET key 1\r\n")
    assert call.input.read() == b"" and other("GET", "key") is None


def test_a_transaction_past_the_limit_changes_nothing(call):
    large = bytes(20 * MIB)
    assert "this server has room for up to" in call("MSET", "a", large, "b", large).text
    replies = call.pipeline([["MULTI"], *[["SET", "a", large]] * 4, ["EXEC"]])
    assert "at most 64MiB" in replies[-2].text and replies[-1].text.startswith("EXECABORT")
    replies = call.pipeline([["MULTI"], ["SET", "a", 1], ["FLUSHDB"], ["EXEC"]])
    assert "does not support 'flushdb' inside a transaction" in replies[2].text
    assert call("DBSIZE") == 0


def test_commands_on_more_keys_than_a_transaction_takes_go_key_by_key(call):
    keys = range(70_000)
    call("MSET", 0, "first", 69_999, "last")
    assert call("MGET", *keys) == [b"first", *[None] * 69_998, b"last"]
    assert (call("EXISTS", *keys), call("DEL", *keys), call("DBSIZE")) == (2, 2, 0)


def test_more_large_commands_than_the_memory_for_them_take_turns(server):
    value = bytes(8 * MIB)

    def send(_):
        with Resp(server.redis_port) as own:
            assert own("MSET", "a", value, "b", 1) == "OK"
            return own("MGET", "a", "b") == [value, b"1"]

    with concurrent.futures.ThreadPoolExecutor(16) as pool:
        assert all(pool.map(send, range(16)))


def test_a_client_that_trickles_loses_the_memory_that_others_wait_for(server, call):
    with Resp(server.redis_port) as slow:
        slow.socket.sendall(b"*4\r\n$4\r\nECHO\r\n$%d\r\n" % (64 * MIB) + bytes(64 * MIB))
        slow.socket.sendall(b"\r\n$60000\r\n")

        def is_closed():
            with contextlib.suppress(OSError):
                slow.socket.sendall(b"x")
            return "the client stalled" in server.log()

        eventually(is_closed)
    assert call("SET", "key", bytes(MIB)) == "OK"


def test_one_client_cannot_take_watch_or_tracking_from_the_others(call, other, server):
    keys = [b"%01000d" % number for number in range(30_000)]
    assert other("WATCH", *keys).text.startswith("OOM too many keys are being watched")
    with Resp(server.redis_port, protocol=3) as greedy:
        greedy.pipeline([["CLIENT", "TRACKING", "ON"], ["MGET", *keys]])
        assert call.pipeline([["WATCH", "a"], ["SET", "a", 1], ["DEL", "a"]]) == ["OK", "OK", 1]
        assert call.pipeline([["MULTI"], ["EXEC"]]) == ["OK", None]
        call("CLIENT", "TRACKING", "ON")
        eventually(lambda: call("GET", "b") is None and pushes_of(call) == [])


def test_watch_sees_a_key_that_has_come_and_gone(call, other):
    assert call("WATCH", "key") == "OK"
    assert other.pipeline([["DEL", "key"], ["SET", "key", 1], ["DEL", "key"]]) == [0, "OK", 1]
    assert call.pipeline([["MULTI"], ["SET", "key", 2], ["EXEC"]])[-1] is None


def pushes_of(connection):
    """The keys invalidated so far. A write's push is on its way before that write is answered."""
    assert connection("PING") == "PONG"
    pushes, connection.pushes = connection.pushes, []
    assert all(push[0] == b"invalidate" for push in pushes)
    return [key for push in pushes for key in push[1] or [None]]


def test_tracking_tells_of_each_change_to_what_was_read(server, call, other):
    assert call("CLIENT", "TRACKING", "ON") == "OK"
    other("MSET", "a", 1, "b", 1, "unread", 1)
    assert call("MGET", "a", "b", "absent") == [b"1", b"1", None] and pushes_of(call) == []
    other.pipeline([["INCR", "a"], ["INCR", "a"], ["INCR", "unread"], ["SET", "absent", 1]])
    assert pushes_of(call) == [b"a", b"absent"]
    assert server.cli("set", "b", "native").returncode == 0 and pushes_of(call) == [b"b"]
    call.pipeline([["MULTI"], ["GET", "a"], ["EXEC"]])
    other("RENAME", "b", "a")
    assert pushes_of(call) == [b"a"]
    call("GET", "a")
    other("FLUSHDB")
    assert pushes_of(call) == [None]
    call.pipeline([["GET", "a"], ["CLIENT", "TRACKING", "OFF"]])
    other("SET", "a", 1)
    assert pushes_of(call) == []


def test_tracking_tells_of_an_expiry_to_an_idle_client(call):
    call("CLIENT", "TRACKING", "ON")
    eventually(lambda: call.pipeline([["SET", "key", 1, "PX", 900], ["GET", "key"]])[1])
    assert call.message().items == [b"invalidate", [b"key"]]


def test_tracking_may_be_for_chosen_reads(call, other):
    call.pipeline([["CLIENT", "TRACKING", "ON", "OPTIN"], ["GET", "a"],
                   ["CLIENT", "CACHING", "YES"], ["MULTI"], ["GET", "b"], ["EXEC"], ["GET", "c"]])
    other("MSET", "a", 1, "b", 1, "c", 1)
    assert pushes_of(call) == [b"b"]
    assert "needs RESP3" in other("CLIENT", "TRACKING", "ON").text


def test_tracking_follows_what_a_transaction_has_done(call, other):
    call.pipeline([["CLIENT", "TRACKING", "ON", "OPTIN"], ["MULTI"], ["CLIENT", "CACHING", "YES"],
                   ["GET", "a"], ["EXEC"]])
    large = bytes(30 * MIB)
    failing = [["MULTI"], ["CLIENT", "TRACKING", "OFF"], ["SET", "b", large], ["EXEC"]]
    assert call.pipeline(failing)[-1].text.startswith("OOM")
    other("SET", "a", 1)
    assert pushes_of(call) == [b"a"]


def test_tracking_tells_of_a_delete_after_an_eviction():
    with RedisServer("--memory=2MiB") as server, Resp(server.redis_port, protocol=3) as call:
        call.pipeline([["CLIENT", "TRACKING", "ON"], ["SET", "key", 1], ["GET", "key"]])

        def is_evicted():
            call.pipeline([["SET", random.random(), bytes(1000)] for _ in range(3000)])
            return call("KEYS", "key") == []

        eventually(is_evicted)
        assert call("DEL", "key") == 0 and pushes_of(call) == [b"key"]


@pytest.fixture(scope="module")
def token_flags(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tokens")
    for name in "auth", "admin":
        (folder / name).write_text(f"{name}-token")
    return [f"--{name}_token_file={folder / name}" for name in ("auth", "admin")]


def test_a_token_guards_the_port(token_flags):
    with RedisServer(*token_flags) as server, Resp(server.redis_port) as call:
        for words in ["GET", "key"], ["INFO"], ["MULTI"], ["HELLO", 3], ["COMMAND"]:
            assert call(*words).text.startswith("NOAUTH")
        empty_token = ["HELLO", 3, "AUTH", "default", ""]
        for words in ["AUTH", "wrong"], ["AUTH", "me", "auth-token"], empty_token:
            assert call(*words).text.startswith("WRONGPASS")
        assert call("HELLO", 3, "AUTH", "default", "auth-token")[b"proto"] == 3
        assert call("SET", "key", 1) == "OK"
        for words in ["FLUSHDB"], ["KEYS", "*"], ["SCAN", 0]:
            assert call(*words).text.startswith("NOPERM this needs the admin token")
        assert call.pipeline([["AUTH", "admin-token"], ["KEYS", "*"]]) == ["OK", [b"key"]]
        assert call.pipeline([["RESET"], ["GET", "key"]]) == [
            "RESET", Failure("NOAUTH Authentication required.")]
        assert "unauthenticated bulk length" in call("AUTH", "x" * 20_000).text
        assert "-token" not in server.log()


def test_a_certificate_puts_tls_on_the_port(token_flags, tmp_path):
    authority = Authority(tmp_path)
    with RedisServer(*authority.issue().flags, *token_flags) as server:
        with Resp(server.redis_port) as clear:
            assert "takes only TLS" in clear("PING").text
        plain = socket.create_connection(("127.0.0.1", server.redis_port), PATIENCE)
        with authority.client_context().wrap_socket(plain, server_hostname="127.0.0.1") as secure:
            value = random.randbytes(MIB)
            secure.sendall(b"GET key\r\nAUTH auth-token\r\n" + encode("SET", "key", value))
            secure.sendall(b"GET key\r\nQUIT\r\n")
            wanted = b"-NOAUTH Authentication required.\r\n+OK\r\n+OK\r\n$%d\r\n%s\r\n+OK\r\n"
            with secure.makefile("rb") as replies:
                assert replies.read() == wanted % (MIB, value)
