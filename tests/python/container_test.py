"""The Kubernetes manifest's own flags and probes, against a server on loopback."""

import urllib.error
import urllib.request

import yaml
from cluster_support import Cluster, Etcd
from support import PATIENCE, ROOT, Server, eventually, free_port

MANIFEST = yaml.safe_load((ROOT / "deploy/container/kubernetes.yaml").read_text())
CONTAINER = MANIFEST["spec"]["template"]["spec"]["containers"][0]


def probe(server, kind):
    path = CONTAINER[f"{kind}Probe"]["httpGet"]["path"]
    url = f"http://127.0.0.1:{server.port_of('metrics')}{path}"
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with direct.open(url, timeout=PATIENCE):
            return True
    except urllib.error.HTTPError as error:
        assert error.code == 503
        return False


def test_a_server_with_its_flags_passes_its_probes_and_the_next_one_is_warm(tmp_path):
    (tmp_path / "token").write_text("sesame")
    token = f"--auth_token_file={tmp_path}/token"
    here = "--bind=127.0.0.1", f"--port={free_port()}", "--metrics_port=0", "--rdma=off"
    flags = *CONTAINER["args"], *here, token, f"--state_dir={tmp_path}"
    assert {flag.split("=")[0] for flag in flags} == {a.split("=")[0] for a in CONTAINER["args"]}
    with Server(*flags) as server:
        eventually(lambda: probe(server, "readiness"))
        assert probe(server, "startup") and probe(server, "liveness")
        assert server.cli(token, "set", "key", "value").returncode == 0
    with Server(*flags) as server:
        assert server.cli(token, "get", "key").stdout == "value"


def test_a_member_without_etcd_is_not_ready_but_is_not_killed():
    with Etcd() as etcd, Cluster(etcd, "probed", "--etcd_lease=2s", "--metrics_port=0") as cluster:
        cluster.join()
        with etcd.frozen():
            eventually(lambda: not probe(cluster.servers[0], "readiness"))
            assert probe(cluster.servers[0], "liveness")
