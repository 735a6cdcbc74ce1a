"""What an operator does: tokens, readiness, and leasekv-cli's views."""

import json
import os
import pathlib
import signal
import socket
import time

import pytest
from support import PATIENCE, Process, Server, eventually, free_port
from support import port_of_a_trusted_server, run, store


@pytest.fixture(scope="module")
def server():
    with Server("--memcached_port=0", "--lease_term=90s") as server:
        yield server


@pytest.fixture
def tokens(tmp_path):
    for name in ("old", "new", "admin"):
        (tmp_path / name).write_text(f"{name}-secret\n")
    (tmp_path / "accepted").write_bytes(b"\xef\xbb\xbfold-secret\r\n")
    return tmp_path


@pytest.mark.parametrize("transport", ["shm", "tcp"])
def test_administration_needs_the_admin_token(tokens, transport):
    with Server(
        f"--auth_token_file={tokens}/old",
        f"--admin_token_file={tokens}/admin",
        "--memcached_port=0",
    ) as server:

        def cli(token, *words):
            return server.cli(
                f"--auth_token_file={tokens / token}", f"--transport={transport}", *words
            )

        assert cli("old", "set", "key", "v").returncode == 0
        with server.memcached() as port:
            assert (
                port.exchange(store(b"auth", b"user old-secret"), b"flush_all\r\nflush_all 1\r\n")
                == b"STORED\r\n" + b"CLIENT_ERROR flush_all not allowed\r\n" * 2
            )
        for command in (["keys"], ["leases", "key"], ["flush"]):
            refused = cli("old", *command)
            assert refused.returncode == 2 and "--admin_token_file" in refused.stderr
            assert cli("admin", "get", "key").stdout == "v"
            assert cli("admin", *command).returncode == 0
        assert cli("old", "get", "key").returncode == 1


def test_sighup_rotates_tokens_and_keeps_the_cache(tokens):
    with Server(f"--auth_token_file={tokens}/accepted") as server:

        def reload(content, message="reloaded the tokens"):
            before = server.log().count(message)
            (tokens / "accepted").write_text(content)
            server.process.send_signal(signal.SIGHUP)
            eventually(lambda: server.log().count(message) > before)
            return [
                server.cli(f"--auth_token_file={tokens / name}", "get", "key").stdout
                for name in ("old", "new")
            ]

        server.cli(f"--auth_token_file={tokens}/old", "set", "key", "v")
        assert reload("", "keeping the old tokens") == ["v", ""]
        assert reload("new-secret\r\nold-secret\r\n") == ["v", "v"]
        assert reload("new-secret") == ["", "v"]
        assert "secret" not in server.log()


def test_one_token_cannot_be_both(tokens):
    done = run(
        "leasekv-server",
        "--port=0",
        f"--auth_token_file={tokens}/old",
        f"--admin_token_file={tokens}/accepted",
    )
    assert done.returncode == 2 and "a token of its own" in done.stderr


def test_systemd_hears_of_readiness_only_once_requests_are_answered(tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(tmp_path / "notify"))
        systemd.settimeout(PATIENCE)
        flag, trusted_until = port_of_a_trusted_server()
        with Server(flag, env={**os.environ, "NOTIFY_SOCKET": str(tmp_path / "notify")}):
            assert systemd.recv(100) == b"READY=1"
            assert time.monotonic() >= trusted_until
        assert systemd.recv(100) == b"STOPPING=1"


def test_keys_are_listed_once_each_by_prefix_and_as_text(server):
    keys = [b"list/%0200d" % number for number in range(3000)]
    with server.memcached() as port:
        port.exchange(b"".join(store(key, b"") for key in keys + [b"odd\x1b[2J\xff", b"odd\\x1b"]))
        port.exchange(b"ms b2RkCg== 0 b\r\n\r\nset list/expired 0 -1 0\r\n\r\n")
    assert sorted(server.cli("keys", "list/").stdout.encode().split()) == keys
    assert sorted(server.cli("keys", "odd").stdout.split()) == [
        r"odd\x0a",
        r"odd\x1b[2J\xff",
        r"odd\x5cx1b",
    ]
    assert len(server.cli("keys", "--count=7").stdout.split()) == 7
    assert server.cli("keys", "absent").stdout == ""


def test_one_keys_leases(server):
    server.cli("set", "leased", "v", "--ttl=1h")
    leases = json.loads(server.cli("leases", "leased", "--json").stdout)
    assert leases["residency_terms"] == 1 and 30 < leases["residency_promised_s"] <= 90
    assert leases["read_leases"] == 0 and 3500 < leases["ttl_s"] < 3601
    assert server.cli("leases", "absent").returncode == 1


def test_counters_and_append(server):
    server.cli("set", "count", "4")
    assert server.cli("append", "count", "0").returncode == 0
    assert [server.cli(verb, "count", "3").stdout for verb in ("incr", "decr")] == ["43\n", "40\n"]
    assert "is not an amount" in server.cli("incr", "count", "-1").stderr


def test_top_shows_reads_that_the_server_never_saw(server):
    with Process(
        "leasekv-bench",
        f"--server={server.address}",
        "--workload=c",
        "--records=100",
        "--rate=2000",
        "--duration=100s",
    ) as reader:
        reader.wait_until(lambda: server.stats()["one_sided_hits"] > 0)
        heading, *_, last = server.cli("top", "--count=3").stdout.splitlines()
    row = dict(zip(heading.split(), last.split()))
    assert (
        int(row["gets/s"]) > 0 and row["hit-ratio"] == "100.0%" and row["term"] in ("90s", "1.5m")
    )
    assert 0 < float(row["used"].rstrip("%")) < 100 and row["clients"] == "2"


def test_doctor_without_rdma(server, tokens):
    healthy = server.cli("doctor")
    assert healthy.returncode == 0 and "shm is the fastest transport that works" in healthy.stdout
    wants_rdma = server.cli("doctor", "--transport=rdma")
    assert wants_rdma.returncode == 1 and "fix:     leasekv-server --rdma=on" in wants_rdma.stdout
    port = free_port()
    absent = run("leasekv-cli", f"--server=127.0.0.1:{port}", "doctor")
    assert absent.returncode == 1 and f"fix:     leasekv-server --port={port}\n" in absent.stdout
    with Server(f"--auth_token_file={tokens}/old") as locked:
        assert "fix:     leasekv-cli --auth_token_file=FILE" in locked.cli("doctor").stdout
        with locked.frozen():
            assert "did not answer" in locked.cli("doctor", "--timeout=200ms").stdout


def test_a_mistyped_command_or_flag_names_the_nearest(server):
    assert "did you mean doctor?" in server.cli("docter").stderr
    assert "did you mean del?" in server.cli("delete", "key").stderr
    assert "--ttl does not apply to incr" in server.cli("incr", "key", "1", "--ttl=1s").stderr
    assert "did you mean --metrics_port?" in run("leasekv-server", "--metric_port=1").stderr


def test_only_busy_poll_keeps_an_idle_worker_awake():
    def sleeps(server):
        tasks = pathlib.Path(f"/proc/{server.process.pid}/task").iterdir()
        states = [(task / "status").read_text() for task in tasks]
        return ["(sleeping)" in state for state in states if "leasekv-worker" in state]

    with Server() as usual, Server("--busy_poll", "--threads=1") as busy:
        for server in (usual, busy):
            assert server.cli("set", "key", "v").returncode == 0
        eventually(lambda: sleeps(usual) == [True, True])
        eventually(lambda: [sleeps(busy) for _ in range(100)] == [[False]] * 100)
