"""The metrics port, with Prometheus itself."""

import contextlib
import http.client
import json
import os
import re
import resource
import select
import signal
import socket
import time
import urllib.parse

import pytest
from support import PATIENCE, ROOT, Process, Server, eventually, free_port, listens
from support import port_of_a_trusted_server, run, store

MONITORING = ROOT / "deploy/monitoring"


def fetch(port, path, host="127.0.0.1"):
    connection = http.client.HTTPConnection(host, port, timeout=PATIENCE)
    connection.request("GET", path)
    with connection.getresponse() as response:
        return response.status, response.read().decode()


def metrics(server):
    lines = fetch(server.port_of("metrics"), "/metrics")[1].splitlines()
    return {line.split()[0]: float(line.split()[1]) for line in lines if not line.startswith("#")}


@pytest.fixture
def server(tmp_path_factory):
    data = f"--data_dir={tmp_path_factory.mktemp('data')}"
    with Server(data, "--metrics_port=0", "--memcached_port=0", "--read_lease_term=1s") as server:
        yield server


def test_health_follows_readiness():
    flag, trusted_until = port_of_a_trusted_server()
    with Server(flag, "--metrics_port=0") as server:
        port = server.port_of("metrics")
        first = fetch(port, "/health")
        starting = (503, "unavailable: starting; requests wait\n")
        assert first == starting or time.monotonic() > trusted_until
        with socket.create_connection(("127.0.0.1", port)):  # A silent client holds up no other.
            eventually(lambda: fetch(port, "/health") == (200, "ok\n"))


def test_a_wrong_path_and_a_taken_port_are_refused(server):
    port = server.port_of("metrics")
    assert fetch(port, "/../etc/passwd")[0] == 404
    taken = run("leasekv-server", "--port=0", f"--metrics_port={port}")
    assert taken.returncode == 2 and "choose another --metrics_port" in taken.stderr


def test_a_burst_of_idle_connections_gives_way_to_new_ones():
    with Server("--metrics_port=0") as server, contextlib.ExitStack() as stack:
        port, pid = server.port_of("metrics"), server.process.pid
        most_files = len(os.listdir(f"/proc/{pid}/fd")) + 80
        resource.prlimit(pid, resource.RLIMIT_NOFILE, (most_files, most_files))
        server.process.send_signal(signal.SIGSTOP)
        idle = [
            stack.enter_context(socket.create_connection(("127.0.0.1", port))) for _ in range(300)
        ]
        server.process.send_signal(signal.SIGCONT)
        assert fetch(port, "/metrics")[0] == 200
        closed = select.select(idle, [], [], 0)[0]
        assert len(idle) - len(closed) < 64
        assert "Too many open files" not in server.log()


def test_a_half_closed_connection_gives_its_descriptor_back():
    with Server("--metrics_port=0") as server:
        folder, port = f"/proc/{server.process.pid}/fd", server.port_of("metrics")
        at_rest = len(os.listdir(folder))
        for _ in range(20):
            with socket.create_connection(("127.0.0.1", port), PATIENCE) as link:
                link.sendall(b"GET /health HTTP/1.0\r\n\r\n")
                link.shutdown(socket.SHUT_WR)
                link.recv(1000)
        eventually(lambda: len(os.listdir(folder)) <= at_rest)


@pytest.mark.parametrize("host", ["127.0.0.1", "::1"])
def test_it_listens_on_the_bind_address(host):
    if host == "::1" and "lo" not in open("/proc/net/if_inet6").read():
        host = "::ffff:127.0.0.1"  # An IPv6 socket all the same.
    with Server(f"--bind={host}", "--metrics_port=0") as server:
        assert "leasekv_records 0" in fetch(server.port_of("metrics"), "/metrics", host)[1]


def test_promtool_accepts_them_and_no_key_is_in_them(server):
    with server.memcached() as port:
        port.exchange(store(b'secret"\x01', b"v"), b'get secret"\x01 absent\r\n')
        text = fetch(server.port_of("metrics"), "/metrics")[1]
    checked = run("promtool", "check", "metrics", input=text)
    assert checked.returncode == 0, checked.stdout + checked.stderr
    assert "secret" not in text
    for line in (
        'leasekv_clients{transport="memcached"} 1',
        'leasekv_clients{transport="shm"} 0',
        'leasekv_gets_total{path="request",result="miss"} 2',
        "leasekv_records 1",
    ):
        assert line in text.splitlines()


def test_every_get_is_counted_whatever_its_path(server):
    server.bench("--records=50", "--operations=0")
    ran = server.bench(
        "--workload=c",
        "--noload",
        "--records=100",
        "--duration=1s",
        "--local_cache=1MiB",
        "--rate=5000",
    )
    hits = round(ran["gets"] * ran["hit_ratio"])

    def counted(label):
        return sum(
            count
            for name, count in metrics(server).items()
            if name.startswith("leasekv_gets") and label in name
        )

    eventually(lambda: counted("") == ran["gets"] + 2)  # Each run begins with a probe.
    assert 0 < counted('"hit"') == hits < ran["gets"]
    assert 0 < counted('"local"') == round(ran["gets"] * ran["local_hit_ratio"])


def test_the_alerts_fire_when_they_should():
    checked = run("promtool", "test", "rules", ROOT / "tests/python/alerts_test.yml")
    assert checked.returncode == 0, checked.stdout + checked.stderr


def test_prometheus_scrapes_it_and_every_panel_and_alert_finds_its_metrics(server, tmp_path):
    (tmp_path / "prometheus.yml").write_text(
        json.dumps(
            {
                "global": {"scrape_interval": "500ms"},
                "rule_files": [str(MONITORING / "alerts.yml")],
                "scrape_configs": [
                    {
                        "job_name": "leasekv",
                        "static_configs": [{"targets": [f"127.0.0.1:{server.port_of('metrics')}"]}],
                    }
                ],
            }
        )
    )
    port = free_port()

    def query(expression):
        expression = expression.replace("$instance", ".*").replace("$__rate_interval", "1m")
        status, body = fetch(port, "/api/v1/query?" + urllib.parse.urlencode({"query": expression}))
        return status == 200 and json.loads(body)["data"]["result"]

    with Process(
        "prometheus",
        f"--config.file={tmp_path}/prometheus.yml",
        f"--storage.tsdb.path={tmp_path}/data",
        f"--web.listen-address=127.0.0.1:{port}",
    ) as prometheus:
        prometheus.wait_until(
            lambda: listens(port) and query("count_over_time(leasekv_records[1m]) > 1")
        )
        panels = json.loads((MONITORING / "dashboard.json").read_text())["panels"]
        expressions = [target["expr"] for panel in panels for target in panel["targets"]]
        alerted = re.findall(r"leasekv_\w+", (MONITORING / "alerts.yml").read_text())
        assert len(expressions) > 10 and len(alerted) > 3
        assert [expression for expression in expressions + alerted if not query(expression)] == []
