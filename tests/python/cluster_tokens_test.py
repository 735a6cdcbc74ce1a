"""A cluster whose members are in the middle of a change of token."""

import signal

import pytest
from cluster_support import Cluster, Etcd, Member, settled
from support import PATIENCE, eventually, store

KEYS = [b"key%d" % number for number in range(40)]
STORED = b"STORED\r\n"


@pytest.fixture(scope="module")
def etcd():
    with Etcd() as etcd:
        yield etcd


def start_two(cluster, flag, folder):
    """Both have the token "old"."""
    for number in range(2):
        (folder / str(number)).write_text("old")
        member = Member(*cluster.flags, f"--{flag}={folder}/{number}")
        cluster.servers.append(cluster.enter_context(member))
    settled(cluster.address, 2)


def reload(cluster, folder, *tokens):
    for number, server in enumerate(cluster.servers):
        (folder / str(number)).write_text(tokens[number])
        server.process.send_signal(signal.SIGHUP)
        eventually(lambda: "reloaded the tokens" in server.log())


def log_in(token):
    return store(b"auth", b"me " + token.encode())


@pytest.mark.parametrize("flag", ["auth_token_file", "admin_token_file"])
@pytest.mark.parametrize("shared", ["old", "new"])
def test_forwarding_and_a_handover_find_the_shared_token(etcd, tmp_path, flag, shared):
    with Cluster(etcd, f"{flag}-{shared}") as cluster:
        start_two(cluster, flag, tmp_path)
        reload(cluster, tmp_path, "new\nold", shared)
        for server in cluster.servers:
            with server.memcached() as port:
                sets = b"".join(store(key, b"v") for key in KEYS)
                assert port.exchange(log_in(shared) + b"flush_all\r\n" + sets) == (
                    STORED + b"OK\r\n" + STORED * len(KEYS)
                )
        leaving, staying = cluster.servers
        leaving.process.terminate()
        leaving.process.wait(PATIENCE)
        with staying.memcached() as port:
            gets = b"".join(b"mg %s\r\n" % key for key in KEYS)
            assert port.exchange(log_in(shared) + gets) == STORED + b"HD\r\n" * len(KEYS)


def test_members_that_share_no_token_say_so(etcd, tmp_path):
    with Cluster(etcd, "apart") as cluster:
        start_two(cluster, "auth_token_file", tmp_path)
        reload(cluster, tmp_path, "new\nold", "other")
        with cluster.servers[0].memcached() as port:
            port.socket.sendall(log_in("new") + b"flush_all\r\nmn\r\n")
            assert b"does not share this server's token" in port.read_until(b"MN\r\n")
