"""redis-benchmark against the Redis port and against Valkey, in clear and with TLS."""

import contextlib
import csv
import pathlib
import subprocess
import tempfile
import time
from collections.abc import Iterator

import servers
from report import Report

KEYS = 1_000_000
REQUESTS_PER_SECOND = {1: 100_000, 32: 1_000_000}  # Roughly, by depth. They set a run's length.


@contextlib.contextmanager
def start(name: str, port: int, command: list[str]) -> Iterator[servers.Server]:
    with subprocess.Popen(["taskset", "-c", str(servers.OTHER_CORE), *command],
                          stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            while not servers.listens(("127.0.0.1", port)):
                if process.poll() is not None:
                    raise SystemExit(f"{' '.join(command)} did not start")
                time.sleep(0.05)
            yield servers.Server(name, process.pid, {"tcp": ["-h", "127.0.0.1", "-p", str(port)]})
        finally:
            process.terminate()


def commands(ports: dict[str, int], tls_folder: str | None) -> dict[str, list[str]]:
    installer = pathlib.Path(__file__).parents[2] / "tests/clients/conda.sh"
    ours = ["leasekv-server", "--port=0", "--threads=1", "--memory=1GiB",
            f"--redis_port={ports['leasekv']}"]
    folder = servers.run([str(installer), "valkey"]).strip()
    theirs = [f"{folder}/valkey-server", "--bind", "127.0.0.1",
              "--save", "", "--port", "0" if tls_folder else str(ports["valkey"])]
    if tls_folder:
        chain, key = f"{tls_folder}/cert.pem", f"{tls_folder}/key.pem"
        servers.run(["openssl", "req", "-x509", "-nodes", "-newkey", "rsa:2048", "-subj",
                     "/CN=localhost", "-out", chain, "-keyout", key])
        ours += [f"--tls_cert_file={chain}", f"--tls_key_file={key}"]
        theirs += ["--tls-port", str(ports["valkey"]), "--tls-cert-file", chain, "--tls-key-file",
                   key, "--tls-auth-clients", "no"]
    return {"leasekv": ours, "valkey": theirs}


def rate(server: servers.Server, test: str, depth: int, requests: int, tls: bool) -> float:
    command = ["redis-benchmark", *server.routes["tcp"], "--csv", "-t", test, "-P", str(depth),
               "-n", str(requests), "-r", str(KEYS), "-d", "100"]
    command += ["--tls", "--insecure"] if tls else []
    rows = csv.DictReader(servers.run(servers.on_client_core(command)).splitlines())
    return float(next(rows)["rps"])


def measure(report: Report, pair: list[servers.Server], tls: bool) -> None:
    for server in pair:
        rate(server, "set", 32, 5 * KEYS, tls)
    for test in ("get", "set"):
        for depth, pace in REQUESTS_PER_SECOND.items():
            what = f"{test.upper()} at depth {depth}{', TLS' if tls else ''}"
            requests = round(2 * pace * report.seconds)
            speed, cost = f"{what} (a second)", f"{what}: server CPU a request (ns)"
            for _ in range(report.rounds):
                for server in pair:
                    before = server.cpu_ns()
                    report.add(speed, server.name, rate(server, test, depth, requests, tls))
                    report.add(cost, server.name, (server.cpu_ns() - before) / requests)
            report.at_least(f"{what}, over Valkey", report.ratio(speed, "leasekv", "valkey"),
                            1 if tls else 1.3)


def redis_port(report: Report) -> None:
    """Each server has one thread and a core to itself. The 50 clients share the other."""
    for tls in (False, True):
        ports = {name: servers.free_port() for name in ("leasekv", "valkey")}
        with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
            pair = [stack.enter_context(start(name, ports[name], command))
                    for name, command in commands(ports, folder if tls else None).items()]
            measure(report, pair, tls)
