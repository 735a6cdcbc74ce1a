"""Programs that were written for memcached, unchanged."""

import pylibmc
import pymemcache
import pytest
from support import Process, Server, free_port, listens, run


@pytest.fixture(scope="module")
def port():
    with Server("--memcached_port=0") as server, server.memcached() as connection:
        connection.exchange()  # Waits out the silence, which some of these take for a failure.
        yield server.port_of("memcached protocol")


def test_memccapable(port):
    done = run("memccapable", "-a", "-h", "127.0.0.1", "-p", port, "-t", 30)
    assert (done.returncode, done.stdout.count("[pass]")) == (0, 27), done.stdout + done.stderr


def use_pymemcache(client):
    large = bytes(range(256)) * 2000
    assert client.set("key", large, expire=60, noreply=False) and client.get("key") == large
    assert not client.add("key", b"late", noreply=False)
    version = client.gets("key")[1]
    assert client.cas("key", b"9", version) and not client.cas("key", b"late", version)
    assert (client.incr("key", 3), client.decr("key", 20)) == (12, 0)
    client.append("key", b">")
    client.prepend("key", b"<")
    assert client.touch("key", 0, noreply=False) and client.get("key") == b"<0>"
    items = {f"many-{number}": b"%d" % number for number in range(300)}
    client.set_many(items)
    assert client.get_many([*items, "absent"]) == items
    assert client.delete("key", noreply=False) and client.get("key") is None


def test_pymemcache(port):
    client = pymemcache.Client(("127.0.0.1", port))
    use_pymemcache(client)
    assert client.stats()[b"curr_items"] >= 300 and client.version().startswith(b"1.6")
    client.flush_all()
    assert client.get("many-1") is None


def test_pylibmc(port):
    client = pylibmc.Client([f"127.0.0.1:{port}"], behaviors={"cas": True, "tcp_nodelay": True})
    items = {"text": "é", "number": 41, "object": {"pickled": [1, 2]}}
    assert client.set_multi(items) == [] and client.get_multi([*items, "absent"]) == items
    assert client.incr("number") == 42
    assert client.cas("text", "new", client.gets("text")[1]) and client.touch("text", 100)
    assert client.delete("text") and not client.replace("text", "late")
    assert int(client.get_stats()[0][1]["get_hits"]) > 0


def test_a_binary_client_fails_at_once(port):
    with pytest.raises(pylibmc.Error):
        pylibmc.Client([f"127.0.0.1:{port}"], binary=True).set("key", "value")


def test_nutcracker_over_two_servers(port, tmp_path):
    proxy_port = free_port()
    with Server("--memcached_port=0") as second:
        (tmp_path / "proxy.yml").write_text(
            f"pool:\n  listen: 127.0.0.1:{proxy_port}\n  hash: md5\n  distribution: ketama\n"
            f"  servers:\n   - 127.0.0.1:{port}:1 first\n"
            f"   - 127.0.0.1:{second.port_of('memcached protocol')}:1 second\n"
        )
        with Process(
            "nutcracker", "-c", tmp_path / "proxy.yml", "-a", "127.0.0.1", "-s", free_port()
        ) as proxy:
            proxy.wait_until(lambda: listens(proxy_port))
            use_pymemcache(pymemcache.Client(("127.0.0.1", proxy_port)))
        assert 50 < second.stats()["records"] < 250
