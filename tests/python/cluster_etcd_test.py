"""An etcd that is full, slow, hard to find or without its gateway."""

import contextlib
import http.client
import http.server
import os
import pathlib
import socket
import sys
import time

import pytest
from cluster_support import Cluster, Etcd, Member, cli, stalling_relay
from support import PATIENCE, eventually, free_port, refusal, run, serving


def test_a_death_while_etcd_is_over_its_quota_is_put_down_to_etcd():
    def put(size):
        return run("etcdctl", f"--endpoints={etcd.url}", "put", "filler", input="x" * size)

    with Etcd("--quota-backend-bytes=1000000") as etcd, Cluster(etcd, "full") as cluster:
        cluster.join(2)
        cluster.bench("--records=50", "--operations=0")
        kept, lost = (server.cli("keys").stdout.split()[0] for server in cluster.servers)
        assert "space exceeded" in put(1000000).stderr
        cluster.servers[1].kill()
        eventually(lambda: "dead" in cluster.cli("cluster", "status").stdout)
        assert "over its space quota" in cluster.cli("cluster", "status").stdout
        eventually(lambda: "space quota" in cluster.cli("get", lost, "--timeout=3s").stderr)
        assert cluster.cli("exists", kept).returncode == 0
        etcd.ctl("alarm", "disarm")
        assert cluster.cli("get", lost).returncode == 1


def test_an_etcd_without_its_gateway_is_named():
    with Etcd("--enable-grpc-gateway=false") as etcd:
        assert "--enable-grpc-gateway" in cli(Cluster(etcd, "c").address, "get", "k").stderr
        assert "--enable-grpc-gateway" in refusal(*Cluster(etcd, "c").flags)


def test_a_client_follows_the_map_of_a_slow_etcd(etcd):
    class SlowGateway(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            request = self.rfile.read(int(self.headers["Content-Length"]))
            if self.path.endswith("watch"):
                return
            with contextlib.suppress(OSError), contextlib.closing(
                http.client.HTTPConnection("127.0.0.1", etcd.port, timeout=PATIENCE)
            ) as upstream:
                upstream.request("POST", self.path, request)
                reply = upstream.getresponse().read()
                if dying.process.poll() is None:
                    dying.kill()  # So the client's first map is out of date.
                else:
                    time.sleep(2)
                self.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n" + reply)

    with Cluster(etcd, "slow", "--etcd_lease=3s") as cluster:
        cluster.join(2)
        cluster.bench("--records=50", "--operations=0")
        dying = cluster.servers[0]
        key = dying.cli("keys").stdout.split()[0]
        with serving(http.server.ThreadingHTTPServer(("127.0.0.1", 0), SlowGateway)) as at:
            done = cli(f"etcd://{at}/slow", "get", key)
        assert done.returncode == 1, done.stderr


def test_no_descriptor_of_libcurl_survives_exec(etcd):
    def survives(descriptor):
        with contextlib.suppress(FileNotFoundError):
            flags = descriptor.read_text().split("flags:")[1].split()[0]
            target = os.readlink(descriptor.parent.parent / "fd" / descriptor.name)
            return target.startswith("socket:") and not int(flags, 8) & os.O_CLOEXEC

    with Cluster(etcd, "exec") as cluster:
        cluster.join()
        descriptors = pathlib.Path(f"/proc/{cluster.servers[0].process.pid}/fdinfo").iterdir()
        assert not [one.name for one in descriptors if int(one.name) > 2 and survives(one)]


def test_a_name_server_that_never_answers_does_not_outlast_the_timeout(tmp_path):
    # The look-up alone would take 150 s, and so longer than the test waits.
    (tmp_path / "resolv.conf").write_text("nameserver 127.0.0.1\noptions timeout:30 attempts:5\n")
    silent_name_server = f"""if True:
        import socket, subprocess
        with socket.socket(type=socket.SOCK_DGRAM) as server:
            server.bind(("127.0.0.1", 53))
            command = "leasekv-cli --server=etcd://etcd.test/c --timeout=1s get k"
            subprocess.run(command.split(), timeout={PATIENCE})
            assert server.recv(512, socket.MSG_DONTWAIT)
    """
    script = 'ip link set lo up; mount --bind "$0" /etc/resolv.conf; exec "$@"'
    private = "unshare", "--map-root-user", "--net", "--mount", "sh", "-ec", script
    done = run(*private, tmp_path / "resolv.conf", sys.executable, "-c", silent_name_server)
    assert done.returncode == 0 and "etcd at http://etcd.test" in done.stderr, done.stderr


@pytest.mark.parametrize("versions", [(1, 1), (2, 1)])
def test_an_older_releases_map_is_refused_with_the_cure(etcd, versions):
    name = "older%d%d" % versions
    old_map = '{"format":%d,"protocol":%d}' % versions
    etcd.ctl("put", f"/leasekv/{name}/map", old_map)
    with Cluster(etcd, name) as cluster:
        assert "etcdctl del --prefix" in refusal(*cluster.flags)
        assert old_map in etcd.ctl("get", f"/leasekv/{name}/map")
        etcd.ctl("del", "--prefix", f"/leasekv/{name}/")
        assert list(cluster.join().values()) == [4096]


@pytest.mark.parametrize("same_id", [False, True])
def test_urls_of_two_etcds_are_refused(same_id):
    # An etcd's id follows from the peer URL that it advertises.
    peer = f"http://127.0.0.1:{free_port()}"
    twin = f"--initial-advertise-peer-urls={peer}", f"--initial-cluster=default={peer}"
    flags = twin if same_id else ()
    with Etcd(*flags) as one, Etcd(*flags) as other:
        assert same_id == (len({e.status()["header"]["cluster_id"] for e in (one, other)}) == 1)
        urls = ",".join(f"127.0.0.1:{port}" for port in (one.port, free_port(), other.port))
        with Cluster(one, "c") as first, Cluster(other, "c") as second:
            for cluster in (first, second):
                cluster.join()
                for words in (["set", "key", "value"], ["cluster", "status"]):
                    # On a busy machine one of them may answer too late to be compared.
                    eventually(lambda: "different etcds" in cli(f"etcd://{urls}/c", *words).stderr)
                assert "different etcds" in refusal(f"--etcd={urls}", "--cluster=c")


def test_several_urls_of_one_etcd_are_accepted_though_one_is_silent(etcd):
    with socket.create_server(("127.0.0.1", 0)) as silent, stalling_relay(etcd.port, -1, 0) as at:
        urls = f"127.0.0.1:{silent.getsockname()[1]},{at},127.0.0.1:{etcd.port}"
        with Member(f"--etcd={urls}", "--cluster=one"):
            assert cli(f"etcd://{urls}/one", "set", "key", "value").returncode == 0
