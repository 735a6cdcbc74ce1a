"""A fixed list of servers: no change of it shows an old value, and no mistake empties anything."""

import contextlib
import os
import pathlib
import shlex

import pytest
from support import PATIENCE, Server, free_port, run, store

KEYS = [f"key{i}" for i in range(20)]


def list_of(*servers):
    return ",".join(sorted(getattr(server, "address", server) for server in servers))


def cli(address, *words, timeout=PATIENCE):
    return run("leasekv-cli", f"--server={address}", f"--timeout={timeout}s", *words)


def write(address, value):
    for key in KEYS:
        done = cli(address, "set", key, value)
        assert done.returncode == 0, done.stderr


def read(address):
    """The keys' values, with None for a miss."""
    results = [cli(address, "get", key) for key in KEYS]
    assert all(done.returncode < 2 for done in results), results
    return {done.stdout if done.returncode == 0 else None for done in results}


def advice(address):
    """The command that is named when every key is refused under this list."""
    refusals = [cli(address, "set", key, "refused") for key in KEYS]
    refusals += [cli(address, verb, KEYS[0]) for verb in ("del", "get")] + [cli(address, "flush")]
    assert {done.returncode for done in refusals} == {2}
    (command,) = {done.stderr.strip().rpartition("run: ")[2] for done in refusals}
    return shlex.split(command)


def follow(command):
    done = run(*command, f"--timeout={PATIENCE}s")
    assert done.returncode == 0, done.stderr


@pytest.fixture
def start():
    with contextlib.ExitStack() as stack:
        yield lambda *flags: stack.enter_context(Server(*flags))


def test_a_list_that_changes_and_changes_back_shows_no_old_value(start):
    a, b = start(), start()
    write(a.address, "alone")
    command = advice(list_of(a, b))
    assert read(a.address) == {"alone"}
    follow(command)
    assert read(list_of(b, a)) == {None}
    write(list_of(a, b), "both")
    follow(command)  # There is nothing left to change.
    assert read(list_of(a, b)) == {"both"}

    follow(advice(a.address))
    assert read(a.address) == {None}
    assert b.stats()["records"] == 0
    advice(list_of(a, b))


def test_no_mistyped_address_empties_anything(start):
    a, b, other = start(), start(), start()
    write(list_of(a, b), "ours")
    write(other.address, "theirs")
    nobody = f"127.0.0.1:{free_port()}"
    assert "refused" in cli(list_of(a, nobody), "set-list", list_of(a, b)).stderr
    assert "single server" in cli(list_of(a, other), "set-list", list_of(a, b)).stderr
    assert "belongs to the list" in cli(a.address, "set-list", list_of(a, nobody)).stderr
    advice(list_of(a, b, nobody))
    assert read(list_of(a, b)) == {"ours"}
    assert read(other.address) == {"theirs"}


def test_a_server_that_restarts_joins_again_and_one_that_is_down_fails_only_its_keys(start):
    a = start()
    port = f"--port={free_port()}"
    with Server(port) as b:
        both = list_of(a, b)
        write(both, "first")
    assert {cli(both, "get", key, timeout=1).returncode for key in KEYS} == {0, 2}
    b = start(port)
    advice(b.address)
    assert read(both) == {"first", None}
    write(both, "second")
    assert read(both) == {"second"}


def test_a_cache_keeps_its_list_while_another_server_of_it_may_be_running():
    port = f"--port={free_port()}"
    with Server() as a:
        with Server(port) as b:
            both = list_of(a, b)
            write(both, "first")
        with a.frozen(), Server(port) as b:
            assert any(cli(both, "set", key, "second", timeout=3).returncode == 0 for key in KEYS)
    with Server(port) as b:
        write(b.address, "alone")


def test_a_new_server_takes_the_place_of_one_that_is_gone(start):
    a = start()
    port = free_port()
    with Server(f"--port={port}") as b:
        both = list_of(a, b)
        write(both, "first")
    pathlib.Path(f"/dev/shm/leasekv-lists-{os.geteuid()}/{b.address}").unlink()  # As a reboot does.
    b = start(f"--port={port}")
    assert read(b.address) == {None}
    assert b.cli("del", KEYS[0]).returncode == 1  # Neither of these claims it.
    assert read(both) == {"first", None}


def test_a_list_can_be_spelled_anew(start):
    a, b = start(), start()
    write(list_of(a, b), "by number")
    by_name = list_of(a, b).replace("127.0.0.1", "localhost")
    follow(advice(by_name))
    write(by_name, "by name")


def test_a_wrong_first_list_of_stores_can_be_undone(start, tmp_path):
    flags = [(f"--port={free_port()}", f"--data_dir={tmp_path}/{name}") for name in "ab"]
    with Server(*flags[0]) as a, Server(*flags[1]) as b:
        write(list_of(a, b), "stored")
    for name in "ab":  # As an earlier release leaves them.
        (tmp_path / name / "LIST").unlink()
    a, b = start(*flags[0]), start(*flags[1])
    assert a.cli("set", "stray", "value").returncode == 0
    command = advice(list_of(a, b))
    assert "--keep_records" in run(*command).stderr
    follow([*command, "--keep_records"])
    assert read(list_of(a, b)) == {"stored"}


def test_a_silent_server_keeps_a_new_list_from_starting_and_is_dropped_only_when_told(start):
    a, b = start(), start()
    both = list_of(a, b)
    with b.frozen():
        assert "no server has this list yet" in cli(both, "set", "k", "v", timeout=1).stderr
    write(both, "both")
    with b.frozen():
        assert "--abandon_unreachable" in cli(a.address, "set-list", both, timeout=3).stderr
        assert a.stats()["records"] > 0
        done = cli(a.address, "set-list", both, "--abandon_unreachable", timeout=3)
        assert done.returncode == 0, done.stderr
    advice(both)


def test_a_store_remembers_its_list_and_keeps_its_records(start, tmp_path):
    flags = f"--port={free_port()}", f"--data_dir={tmp_path}/a"
    b = start(f"--data_dir={tmp_path}/b")
    with Server(*flags) as a:
        write(a.address, "stored")
    a = start(*flags)
    command = advice(list_of(a, b))
    assert "has records in its data directory" in run(*command).stderr
    assert read(a.address) == {"stored"}
    assert a.cli("flush").returncode == 0
    follow(command)
    write(list_of(a, b), "both")
    advice(b.address)


def test_the_memcached_port_of_a_listed_server_refuses_keys(start):
    a, b = start("--memcached_port=0"), start()
    write(list_of(a, b), "both")
    with a.memcached() as port:
        for request in store(b"key1", b"new"), b"get key1 key2\r\n", b"flush_all\r\n":
            port.socket.sendall(request)
            assert port.read_until(b"\r\n").startswith(b"SERVER_ERROR the server belongs to")
    assert read(list_of(a, b)) == {"both"}


def test_changing_a_list_needs_the_admin_token(start, tmp_path):
    token = tmp_path / "admin"
    token.write_text("a token for this test")
    a, b = (start(f"--admin_token_file={token}") for _ in range(2))
    write(a.address, "alone")
    command = advice(list_of(a, b))
    assert "admin token" in run(*command).stderr
    assert read(a.address) == {"alone"}
    follow([*command, f"--auth_token_file={token}"])
