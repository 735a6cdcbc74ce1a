"""Programs that were written for memcached, unchanged."""

import pylibmc
import pymemcache
import pytest
from node_support import run_node
from support import ROOT, Process, Server, free_port, listens, run

CLIENTS = ROOT / "tests/clients"


@pytest.fixture(scope="module")
def port():
    with Server("--memcached_port=0") as server, server.memcached() as connection:
        connection.exchange()  # Waits out the silence, which some of these take for a failure.
        yield server.port_of("memcached protocol")


@pytest.fixture(scope="module")
def guarded_port(tmp_path_factory):
    token = tmp_path_factory.mktemp("tokens") / "token"
    token.write_text("sesame")
    with Server("--memcached_port=0", f"--auth_token_file={token}") as server:
        assert server.cli(f"--auth_token_file={token}", "get", "key").returncode == 1
        yield server.port_of("memcached protocol")


@pytest.fixture(params=["no login", "login", "needless login"])
def site(request, port, guarded_port):
    """An address, and the password that the client is given."""
    address = f"127.0.0.1:{guarded_port if request.param == 'login' else port}"
    return address, None if request.param == "no login" else "sesame"


def test_memccapable(port):
    done = run("memccapable", "-h", "127.0.0.1", "-p", port, "-t", 30)
    assert (done.returncode, done.stdout.count("[pass]")) == (0, 54), done.stdout + done.stderr


def test_php_sessions(site):
    address, password = site
    settings = ["session.save_handler=memcached", f"session.save_path={address}"]
    if password:
        settings += ["memcached.sess_sasl_username=me", f"memcached.sess_sasl_password={password}"]

    def visit(*words):
        done = run("php", *[f"-d{one}" for one in settings], CLIENTS / "session.php", *words)
        assert (done.returncode, done.stderr) == (0, ""), done.stdout
        return done.stdout

    assert [visit(), visit(), visit("end"), visit("end")] == ["1", "2", "3", "1"]


def test_dalli(site):
    address, password = site
    done = run("ruby", CLIENTS / "use_dalli.rb",
               f"memcached://me:{password}@{address}" if password else address)
    assert done.returncode == 0 and done.stdout.endswith("1.6.18-leasekv\n"), done.stderr


def test_memjs(site):
    address, password = site
    output = run_node(CLIENTS / "use_memjs.js", f"me:{password}@{address}" if password else address)
    assert output == "1.6.18-leasekv\n"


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


def use_pylibmc(client):
    items = {"text": "é", "number": 41, "object": {"pickled": [1, 2]}}
    assert client.set_multi(items) == [] and client.get_multi([*items, "absent"]) == items
    assert client.incr("number") == 42
    assert client.cas("text", "new", client.gets("text")[1]) and client.touch("text", 100)
    assert client.delete("text")
    if client.binary:  # As with memcached.
        with pytest.raises(pylibmc.NotFound):
            client.replace("text", "late")
    else:
        assert not client.replace("text", "late")
    assert int(client.get_stats()[0][1]["get_hits"]) > 0


def test_pylibmc(port):
    use_pylibmc(pylibmc.Client([f"127.0.0.1:{port}"], behaviors={"cas": True, "tcp_nodelay": True}))


def test_pylibmc_with_a_negative_ttl(port):
    """Django sends that for a timeout of 0."""
    client = pylibmc.Client([f"127.0.0.1:{port}"])
    assert client.set("over", "old") and client.set("over", "new", -1)
    assert client.get("over") is None


def test_pylibmc_in_binary_mode(site):
    address, password = site
    login = {"username": "me", "password": password} if password else {}
    use_pylibmc(pylibmc.Client([address], binary=True, behaviors={"cas": True}, **login))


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
