"""A cache with --state_dir that stops and starts again."""

import os
import random
import re
import signal
import subprocess
import tempfile
import time
from pathlib import Path

import pytest
from support import PATIENCE, Process, Server, eventually, free_port, refusal, run, store

KEYS = [b"key%d" % number for number in range(200)]


class Place:
    """Where one server after another runs. The memcached port grants no trust, so none waits."""

    def __init__(self, folder):
        self.folder = Path(folder)
        self.port = free_port()
        self.ports = f"--port={self.port}", f"--memcached_port={free_port()}"
        self.flags = *self.ports, f"--state_dir={folder}"

    def start(self, *flags):
        return Server(*self.flags, *flags)

    def fill(self, *flags):
        with self.start(*flags) as server:
            write(server, b"old")

    def why_cold(self, *flags):
        with self.start(*flags) as server:
            assert not values(server)
            return re.search(r"starting cold: (.*)", server.log())[1]


@pytest.fixture
def place():
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        yield Place(folder)


def write(server, value):
    with server.memcached() as connection:
        stored = connection.exchange(b"".join(store(key, value) for key in KEYS))
        assert stored == b"STORED\r\n" * len(KEYS)


def values(server):
    with server.memcached() as connection:
        reply = connection.exchange(b"get %s\r\n" % b" ".join(KEYS))
    return reply.split(b"\r\n")[1:-2:2]


def ask(server, request):
    with server.memcached() as connection:
        return connection.exchange(request)


@pytest.mark.parametrize("flags", [(), ("--memory=8MiB", "--threads=1", "--policy=lease")])
def test_records_come_back_with_flags_versions_and_ttls_that_have_run_on(place, flags):
    with place.start() as server:
        ask(server, b"ms kept 5 F7 T1000\r\nvalue\r\nms brief 1 T1\r\nx\r\nms gone 1\r\nx\r\n")
        before = ask(server, b"md gone q\r\nmg kept v f c\r\n")
    time.sleep(2)
    with place.start(*flags) as server:
        assert ("moving the records" in server.log()) == bool(flags)
        assert ask(server, b"mg kept v f c\r\n") == before
        assert 1000 - PATIENCE < int(ask(server, b"mg kept t\r\n")[4:]) <= 998
        assert ask(server, b"mg brief v\r\nmg gone v\r\n") == b"EN\r\nEN\r\n"
        assert server.stats()["warm_start"] == 1


def flip(path, offset):
    with path.open("r+b") as file:
        file.seek(offset)
        byte = file.read(1)[0]
        file.seek(offset)
        file.write(bytes([byte ^ 1]))


@pytest.mark.parametrize(
    "name, damage, reason",
    [
        ("memory", lambda path: flip(path, path.read_bytes().index(b"key7old")), "damaged"),
        ("memory", lambda path: flip(path, 20 << 20), "damaged"),
        ("memory", lambda path: os.truncate(path, 1 << 20), "another size"),
        ("memory", lambda path: os.truncate(path, 0), "map"),
        ("memory", lambda path: path.unlink(), "missing"),
        ("memory", lambda path: path.chmod(0o606), "only this user"),
        ("state", lambda path: flip(path, 2000), "damaged"),
        ("state", lambda path: os.truncate(path, 2000), "half-written"),
        ("state", lambda path: path.unlink(), "did not stop cleanly"),
    ],
)
def test_damaged_state_is_never_served(place, name, damage, reason):
    place.fill()
    damage(place.folder / f"leasekv.{name}")
    assert reason in place.why_cold()
    assert {path.stat().st_mode & 0o777 for path in place.folder.iterdir()} == {0o600}


def test_state_that_may_be_stale_is_never_served(place):
    place.fill()
    with Server(*place.ports):
        pass
    assert "another server has run" in place.why_cold()

    place.fill()
    with Server(place.ports[1]):
        pass
    assert "another server has run" in place.why_cold()

    place.fill()
    assert "over --max_downtime=1ms" in place.why_cold("--max_downtime=1ms")

    place.fill()
    assert f"a server at 127.0.0.1:{place.port}" in place.why_cold("--port=0")

    with place.start() as server:
        write(server, b"old")
        server.process.kill()
    assert "did not stop cleanly" in place.why_cold()


def test_a_copy_of_an_earlier_state_is_never_served(place):
    place.fill()
    copies = {path: path.read_bytes() for path in place.folder.iterdir()}
    with place.start() as server:
        write(server, b"new")
    for path, content in copies.items():
        path.write_bytes(content)
    assert "another server has run" in place.why_cold()


def test_a_delayed_flush_still_comes(place):
    with place.start() as server:
        write(server, b"old")
        ask(server, b"flush_all 3\r\n")
    with place.start() as server:
        eventually(lambda: not values(server))
        write(server, b"old")
        ask(server, b"flush_all 1\r\n")
    time.sleep(1)
    with place.start() as server:
        assert not values(server)


def test_a_start_that_fails_keeps_the_state(place):
    place.fill()
    assert "RDMA" in refusal(*place.flags, "--rdma=on")
    disk_cache = "--cache_dir=/dev/null/x", "--cache_dir_size=1GiB"
    assert "--cache_dir" in refusal(*place.flags, "--memory=32MiB", *disk_cache)
    with place.start() as server:
        assert values(server) == [b"old"] * len(KEYS)
        assert "in use by another server" in refusal(f"--state_dir={place.folder}")


def test_a_folder_on_a_disk_works_with_a_warning(tmp_path):
    place = Place(tmp_path)
    place.fill()
    with place.start("--memory=16MiB") as server:
        assert values(server) == [b"old"] * len(KEYS)
        in_memory = run("stat", "-fc%T", tmp_path).stdout == "tmpfs\n"
        assert ("is not in memory" in server.log()) != in_memory


def test_a_store_ignores_and_frees_the_state(place, tmp_path):
    place.fill()
    with place.start(f"--data_dir={tmp_path}") as server:
        assert not values(server)
    assert [path.name for path in place.folder.iterdir()] == ["leasekv.lock"]


@pytest.mark.parametrize("reloaded", [False, True])
def test_memory_that_was_shared_under_a_former_token_is_emptied(place, tmp_path, reloaded):
    token = tmp_path / "token"
    token.write_text("old")
    flag = f"--auth_token_file={token}"
    with place.start(flag) as server:
        assert server.cli(flag, "set", "key", "secret").returncode == 0
        held = (place.folder / "leasekv.memory").open("rb")
        token.write_text("new")
        if reloaded:
            server.process.send_signal(signal.SIGHUP)
            eventually(lambda: "reloaded" in server.log())
    with held, place.start(flag) as server:
        assert server.cli(flag, "get", "key").stdout == "secret"
        assert not any(held.read())


def test_a_server_keeps_its_list_unless_that_has_gone_on_without_it(place):
    with Server() as other:
        both = f"127.0.0.1:{place.port},{other.address}"

        def cli(address, *words):
            return run("leasekv-cli", f"--server={address}", f"--timeout={PATIENCE}s", *words)

        with place.start():
            for number in range(20):
                assert cli(both, "set", number, "old").returncode == 0
        with place.start() as server:
            assert [cli(both, "get", number).stdout for number in range(20)] == ["old"] * 20
            assert "belongs to the list" in server.cli("get", "key").stderr
        assert cli(other.address, "set-list", both, "--abandon_unreachable").returncode == 0
        with place.start() as server:
            assert f"starting cold: {other.address} has left the list" in server.log()


@pytest.mark.parametrize("transport", ["shm", "tcp"])
def test_one_command_restarts_it_under_load_and_no_call_fails(place, transport):
    with place.start() as server:
        data = "--records=2000", "--value_size=100", "--verify", f"--transport={transport}"
        server.bench(*data, "--operations=0")
        load = "leasekv-bench", f"--server={server.address}", f"--timeout={PATIENCE}s", *data
        load += "--noload", "--workload=a", "--local_cache=1MiB", "--duration=1h"
        with Process(*load) as bench:
            for _ in range(3):
                before = server.stats()["writes"]
                bench.wait_until(lambda: server.stats()["writes"] > before + 100)
                done = server.cli("restart")
                assert done.returncode == 0 and "is back" in done.stdout, done.stderr
            bench.wait_until(lambda: server.stats()["writes"] > 100)
        assert server.log().count("starting warm, with 2000 records") == 3


def test_a_restart_that_would_lose_the_records_or_lacks_the_admin_token_is_refused(place, tmp_path):
    with Server(*place.ports) as server:
        assert "--state_dir" in server.cli("restart").stderr
    (tmp_path / "token").write_text("admin")
    with place.start(f"--admin_token_file={tmp_path}/token") as server:
        assert "admin token" in server.cli("restart").stderr


def test_a_restart_with_flags_that_have_gone_bad_is_refused(place, tmp_path):
    flags = tmp_path / "flags"
    flags.write_text("")
    with place.start(f"--flagfile={flags}") as server:
        flags.write_text("--policy=best")
        assert "not start again: leasekv-server: --policy takes" in server.cli("restart").stderr
        flags.write_text("--memory=16MiB")
        assert server.cli("restart").returncode == 0
        assert server.stats()["capacity_bytes"] < 16 << 20


def test_a_file_system_that_others_fill_costs_no_record(place, tmp_path):
    mount = f"mount -t tmpfs -o size=48m tmpfs {tmp_path} && echo mounted && exec sleep infinity"
    with Process("unshare", "-rm", "sh", "-c", mount) as holder:
        holder.wait_until(holder.log)
        folder = Path(f"/proc/{holder.process.pid}/root{tmp_path}")
        flags = *place.ports, f"--state_dir={folder}"
        assert "has room for 48MiB" in refusal(*flags, "--memory=64MiB")
        with Server(*flags) as server:
            spare = folder / "leasekv.spare"
            eventually(lambda: spare.exists() and spare.stat().st_size)
            assert "No space" in run("dd", "if=/dev/zero", f"of={folder}/other", "bs=4k").stderr
            write(server, b"v" * 100_000)
        with Server(*flags) as server:
            assert len(values(server)) == len(KEYS)


def test_the_command_says_when_a_server_is_back_without_its_records(place):
    with place.start("--max_downtime=1ms") as server:
        done = server.cli("restart")
        assert done.returncode == 2 and "without its records" in done.stderr


def test_a_kill_during_a_stop_or_a_start_leaves_it_warm_or_cold(place):
    dice = random.Random(1)
    outcomes = set()
    stop_time = start_time = 0.1
    for number in range(int(os.environ.get("LEASEKV_KILL_ROUNDS", 40))):
        memory = f"--memory={dice.choice([16, 24])}MiB"
        began = time.monotonic()
        with place.start(memory) as server:
            start_time = time.monotonic() - began
            found = values(server)
            assert found in ([], [b"%d" % (number - 1)] * len(KEYS))
            outcomes.add(bool(found))
            write(server, b"%d" % number)
            began = time.monotonic()
            server.process.terminate()
            if number % 2:
                time.sleep(dice.uniform(0, 1.2 * stop_time))
                server.process.kill()
                continue
            server.process.wait()
            stop_time = time.monotonic() - began
        command = "leasekv-server", *place.flags, f"--memory={dice.choice([16, 24])}MiB"
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as starting:
            time.sleep(dice.uniform(0, 1.2 * start_time))
            starting.kill()
    assert outcomes == {False, True}
