"""A cluster on loopback, through the programs."""

import concurrent.futures
import contextlib
import http.client
import http.server
import json
import socket
import time

import pytest
from cluster_support import DATA, Cluster, Etcd, Member, Witness, cli, settled
from support import PATIENCE, Server, eventually, free_port, refusal, run, serving, store


@pytest.fixture(scope="module")
def three(etcd):
    with Cluster(etcd, "three") as cluster:
        cluster.join(3)
        yield cluster


def test_large_values_that_members_forward_to_each_other_do_not_wait_for_each_other(three):
    def send(number):
        with three.servers[number % 3].memcached() as port:
            return port.exchange(
                store(b"large%d" % number, b"x" * 3000000) + b"delete large%d noreply\r\n" % number
            )

    assert set(concurrent.futures.ThreadPoolExecutor(24).map(send, range(24))) == {b"STORED\r\n"}


def test_load_follows_the_weights_and_a_warm_get_is_one_read(etcd):
    with Cluster(etcd, "weighted") as cluster:
        for memory in (16, 32, 80):
            cluster.servers.append(
                cluster.enter_context(Member(*cluster.flags, f"--memory={memory}MiB"))
            )
        cluster.join(0)
        result = cluster.bench(*DATA, "--workload=c", "--preread", "--operations=50000")
        assert result["transport"] == "shm" and result["hit_ratio"] == 1
        assert result["reads_per_get"] < 1.05 and result["messages_per_get"] < 0.05
        for server, share in zip(cluster.servers, (1 / 8, 2 / 8, 5 / 8)):
            assert server.stats()["writes"] / 20000 == pytest.approx(share, rel=0.1)
        assert json.loads(cluster.cli("stats", "--json").stdout)["records"] == 20000
        assert len(cluster.cli("keys").stdout.split()) == 20000
        assert cluster.cli("doctor").returncode == 0


def test_shared_memory_that_outlasts_its_owners_lease_shows_nothing_stale(etcd):
    with Cluster(etcd, "fenced", "--etcd_lease=3s", "--read_lease_term=1s") as cluster:
        cluster.join(2)
        with Witness(cluster.address, "shm") as witness:
            witness.report()
            with cluster.servers[0].frozen():
                settled(cluster.address, 1)
                witness.report()
            assert set(settled(cluster.address, 2).values()) == {2048}
            witness.report()
        assert witness.totals["reads"] > 100 and witness.totals["local_hits"] > 0


def test_any_members_memcached_port_serves_every_key(three):
    keys = [b"k%d" % i for i in range(30)]
    value = {key: key * (40000 if i % 3 == 0 else 3) + b"\r\nMN\r\n" for i, key in enumerate(keys)}
    with three.servers[0].memcached() as first, three.servers[1].memcached() as second:
        assert first.exchange(*(store(key, value[key]) for key in keys)) == b"STORED\r\n" * 30
        assert all(0 < server.stats()["records"] < 30 for server in three.servers)
        assert three.cli("get", "k4").stdout.startswith("k4k4k4")
        assert (
            second.exchange(b"get none %s\r\n" % b" ".join(keys))
            == b"".join(
                b"VALUE %s 0 %d\r\n%s\r\n" % (key, len(value[key]), value[key]) for key in keys
            )
            + b"END\r\n"
        )
        for key in keys:
            assert (
                second.exchange(
                    store(key, b"1", rest=b" noreply")
                    + store(key, b"0" * 20000, b"add")
                    + b"incr %s 4\r\ngat 100 %s\r\nmg %s t v\r\nmd %s q\r\nmg %s v q\r\n"
                    % ((key,) * 5)
                    + store(key, b"")
                )
                == b"NOT_STORED\r\n5\r\nVALUE %s 0 1\r\n5\r\nEND\r\nVA 1 t100\r\n5\r\nSTORED\r\n"
                % key
            )
        assert second.exchange(b"flush_all 9\r\n").startswith(b"CLIENT_ERROR a record that moves")
        assert second.exchange(b"flush_all\r\n") == b"OK\r\n"
    assert [server.stats()["records"] for server in three.servers] == [0, 0, 0]


@pytest.mark.parametrize(
    "size, error", [(40 << 20, b"out of memory storing object"), (65 << 20, b"object too large")]
)
def test_a_refused_value_does_the_same_on_every_member(three, size, error):
    value = bytes(size)
    for server in three.servers:
        with server.memcached() as member:
            assert member.exchange(store(b"big", b"old")) == b"STORED\r\n"
            assert error in member.exchange(store(b"big", value, b"replace"))
            assert member.exchange(b"mg big s\r\n") == b"HD s3\r\n"
            assert member.exchange(store(b"big", value, rest=b" noreply")) == b""
            assert member.exchange(b"mg big s\r\n") == b"EN\r\n"
    for server in three.servers:
        with server.memcached() as member:
            assert member.exchange(b"ms YSBi 3 b\r\nold\r\n") == b"HD\r\n"
            assert error in member.exchange(b"ms YSBi %d b\r\n%s\r\n" % (size, value))
            assert member.exchange(b"mg YSBi b s\r\n") == b"EN\r\n"


def test_a_client_of_one_member_is_told_to_use_the_cluster(three):
    errors = {three.servers[0].cli("get", f"k{i}").stderr for i in range(10)}
    assert (
        three.servers[0].cli("doctor").returncode == three.servers[1].cli("doctor").returncode == 0
    )
    assert any("connect to the whole cluster" in error for error in errors)


def test_a_fixed_list_shards_with_no_etcd():
    with Server() as first, Server() as second:
        for i in range(20):
            assert cli(f"{first.address},{second.address}", "set", f"k{i}", i).returncode == 0
        backwards = f"{second.address},{first.address}"
        assert [cli(backwards, "get", f"k{i}").stdout for i in range(20)] == [*map(str, range(20))]
        assert 0 < first.stats()["records"] == 20 - second.stats()["records"] < 20
        assert "etcd://" in cli(backwards, "cluster", "status").stderr
        assert cli(backwards, "flush").returncode == 0
        assert cli(backwards, "keys").stdout == ""


def test_members_hand_over_with_their_tokens(etcd, tmp_path):
    for name in ("user", "admin"):
        (tmp_path / name).write_text(name)
    user = f"--auth_token_file={tmp_path}/user"
    with Cluster(etcd, "guarded", user, f"--admin_token_file={tmp_path}/admin") as cluster:
        cluster.join()
        assert "token" in cluster.cli("get", "key").stderr
        cluster.bench(user, "--records=1000", "--operations=0")
        cluster.join()
        assert (
            cluster.bench(user, "--records=1000", "--noload", "--workload=c", "--operations=2000")[
                "hit_ratio"
            ]
            == 1
        )
        assert "admin token" in cluster.cli("flush", user).stderr


def test_a_wrong_url_name_or_version_is_named(etcd, three):
    at = f"127.0.0.1:{etcd.port}"
    closed = f"127.0.0.1:{free_port()}"
    assert f"etcd at http://{closed}" in refusal(f"--etcd={closed}", "--cluster=c")
    assert "check the URL" in cli(f"etcd://{closed}/three", "get", "k").stderr
    assert cli(f"etcd://{closed},{at}/three", "exists", "none").returncode == 1
    assert (
        "etcd's client port" in cli(f"etcd://{three.servers[0].address}/three", "get", "k").stderr
    )
    with socket.create_server(("127.0.0.1", 0)) as silent:
        both = f"etcd://127.0.0.1:{silent.getsockname()[1]},{at}/three"
        assert {cli(both, "exists", "none", "--timeout=1500ms").returncode for _ in range(4)} == {1}
    assert "TLS" in cli(f"etcds://{at}/three", "get", "k").stderr
    wrong_name = cli(f"etcd://{at}/tree", "get", "k").stderr
    assert "no cluster named 'tree'" in wrong_name and "'three'" in wrong_name
    for name, text, words in [
        ("newer", '{"format":2,"protocol":99}', "protocol version 99"),
        ("other", "text", "not what leasekv writes"),
    ]:
        etcd.ctl("put", f"/leasekv/{name}/map", text)
        assert words in cli(f"etcd://{at}/{name}", "get", "k").stderr
        assert words in refusal(f"--etcd={at}", f"--cluster={name}")


def test_a_refusal_in_the_form_of_etcd_3_6_leads_to_a_new_login(tmp_path):
    paths = []

    class Gateway(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            paths.append(self.path.split("/")[-1])
            refused = {"code": 16, "message": "etcdserver: invalid auth token"}
            status, reply = (200, {"token": "t"}) if "authenticate" in self.path else (401, refused)
            self.send_response(status)
            self.end_headers()
            self.wfile.write(json.dumps(reply).encode())

    (tmp_path / "password").write_text("secret")
    with serving(http.server.HTTPServer(("127.0.0.1", 0), Gateway)) as at:
        done = cli(f"etcd://{at},{at}/c?user=u&password_file={tmp_path}/password", "get", "k")
    assert "it wants a login" in done.stderr
    assert paths.count("authenticate") == 2


def test_a_slow_etcd_gets_all_of_the_clients_timeout(etcd, three):
    class SlowGateway(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            request = self.rfile.read(int(self.headers["Content-Length"]))
            time.sleep(2)  # Longer than a client first gives each URL.
            with contextlib.suppress(OSError), contextlib.closing(
                http.client.HTTPConnection("127.0.0.1", etcd.port, timeout=PATIENCE)
            ) as upstream:
                upstream.request("POST", self.path, request)
                self.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n" + upstream.getresponse().read())

    with serving(http.server.ThreadingHTTPServer(("127.0.0.1", 0), SlowGateway)) as at:
        # So many URLs that an equal share of the timeout would be too short as well.
        patient = cli(f"etcd://{','.join([at] * 40)}/three", "exists", "none")
        hasty = cli(f"etcd://{at}/three", "exists", "none", "--timeout=200ms")
    assert patient.returncode == 1, patient.stderr
    assert hasty.returncode == 2 and "unavailable: etcd at" in hasty.stderr


def test_flags_that_cannot_work_are_refused(etcd, tmp_path):
    flags = f"--etcd={etcd.url}", "--cluster=refused"
    assert "without replication" in refusal(*flags, f"--data_dir={tmp_path}/data")
    assert "--advertise" in refusal(*flags, "--bind=0.0.0.0", "--insecure")
    assert "needs --cluster" in refusal(flags[0])
    assert "needs --etcd" in refusal(flags[1])
    assert "from 2s" in refusal(*flags, "--etcd_lease=1s")
    assert not list(tmp_path.iterdir()) and not etcd.ctl("get", "--prefix", "/leasekv/refused")


def test_tls_and_a_password(tmp_path):
    def certificate(name, *flags):
        done = run(
            "openssl",
            "req",
            "-x509",
            "-newkey",
            "ec",
            "-pkeyopt",
            "ec_paramgen_curve:P-256",
            "-nodes",
            "-days",
            "2",
            "-subj",
            f"/O={name}",
            "-keyout",
            tmp_path / f"{name}.key",
            "-out",
            tmp_path / name,
            *flags,
        )
        assert done.returncode == 0, done.stderr
        return tmp_path / name, tmp_path / f"{name}.key"

    ca, ca_key = certificate("ca")
    cert, key = certificate(
        "host", "-CA", ca, "-CAkey", ca_key, "-addext", "subjectAltName=IP:127.0.0.1"
    )
    (tmp_path / "right").write_bytes("\ufeffsécret\r\n".encode())
    (tmp_path / "wrong").write_text("other")
    run("openssl", "pkey", "-in", key, "-aes128", "-passout", "pass:x", "-out", tmp_path / "locked")
    tls = (
        f"--cert-file={cert}",
        f"--key-file={key}",
        f"--trusted-ca-file={ca}",
        "--client-cert-auth",
        "--bcrypt-cost=4",
    )
    with Etcd(*tls, scheme="https") as etcd:
        for words in [("user", "add", "root:sécret"), ("auth", "enable")]:
            etcd.ctl(f"--cacert={ca}", f"--cert={cert}", f"--key={key}", *words)
        settings = dict(
            ca_file=ca, cert_file=cert, key_file=key, user="root", password_file=tmp_path / "right"
        )

        def address(**changes):
            query = "&".join(f"{name}={value}" for name, value in (settings | changes).items())
            return f"etcds://127.0.0.1:{etcd.port}/secure?{query}"

        flags = (
            f"--etcd={etcd.url}",
            "--cluster=secure",
            *(f"--etcd_{name}={value}" for name, value in settings.items()),
        )
        assert "the user or the password" in refusal(
            *flags, f"--etcd_password_file={tmp_path}/wrong"
        )
        with Member(*flags) as server:
            assert cli(address(), "set", "key", "value").returncode == 0
            for changes, words in [
                (dict(ca_file=""), "give the ca_file"),
                (dict(cert_file="", key_file=""), "give a cert_file"),
                (dict(key_file=tmp_path / "locked"), "no pass phrase"),
                (dict(user="", password_file=""), "wants a login"),
                (dict(password_file=tmp_path / "wrong"), "the user or the password"),
                (dict(password_file=tmp_path / "none"), "No such file"),
            ]:
                assert words in cli(address(**changes), "get", "key").stderr
            assert "TLS" in cli(f"etcd://127.0.0.1:{etcd.port}/secure", "get", "key").stderr
            # A new user ends every token, so the server must log in again.
            etcd.ctl(
                f"--cacert={ca}",
                f"--cert={cert}",
                f"--key={key}",
                "--user=root:sécret",
                "user",
                "add",
                "other:x",
            )
            with Member(*flags):
                settled(address(), 2)
            assert eventually(lambda: server.stats()["shards"] == 2048)


@pytest.mark.parametrize("name", ["new", "left"])
def test_a_stranger_at_a_members_address_is_not_taken_for_it(name):
    def failure_of(*command):
        done = left.cli(*command, "--timeout=500ms")  # A busy machine may need a second try.
        assert done.returncode == 2
        return done.stderr

    with Etcd() as etcd, Etcd() as other, Cluster(etcd, "left", "--etcd_lease=60s") as left:
        left.join(2)
        alive, gone = left.servers
        left.bench("--records=50", "--operations=1")
        key = gone.cli("keys").stdout.split()[0]
        gone.kill()
        with Member(*Cluster(other, name).flags, f"--port={gone.port}") as stranger:
            eventually(lambda: stranger.cli("set", key, "its own").returncode == 0)
            for command in (["get", key], ["set", key, "foreign"]):
                eventually(lambda: "no member of the cluster left" in failure_of(*command))
            assert "--cluster=left" in left.cli("doctor").stdout
            with alive.memcached() as port:
                port.socket.sendall(store(key.encode(), b"foreign"))
                assert b"no member of the cluster left" in port.read_until(b"\r\n")
            assert stranger.cli("get", key).stdout == "its own"
