"""Starts etcd and the members of a cluster."""

import contextlib
import json
import shutil
import signal
import socket
import subprocess
import tempfile
import threading
import time

from support import PATIENCE, Process, Server, eventually, free_port, listening, listens, run

DATA = "--records=20000", "--value_size=100"


class Etcd(Process):
    """One member, on loopback."""

    def __init__(self, *flags, scheme="http"):
        self._data = tempfile.TemporaryDirectory(dir="/dev/shm")
        self.port, peer = free_port(), f"http://127.0.0.1:{free_port()}"
        self.url = f"{scheme}://127.0.0.1:{self.port}"
        self._peers = f"--initial-advertise-peer-urls={peer}", f"--initial-cluster=default={peer}"
        self._command = (
            "etcd",
            f"--data-dir={self._data.name}/data",
            f"--listen-client-urls={self.url}",
            f"--advertise-client-urls={self.url}",
            f"--listen-peer-urls={peer}",
            *self._peers,
            "--election-timeout=250",
            "--heartbeat-interval=50",
            *flags,
        )
        self._start()

    def _start(self):
        super().__init__(*self._command)
        self.wait_until(lambda: "serving " in self.log() and listens(self.port))

    @contextlib.contextmanager
    def killed(self):
        self.process.kill()
        self.process.wait()
        yield
        self._start()

    def restore(self, snapshot=None):
        """With no snapshot, it comes back empty."""
        with self.killed():
            data = f"{self._data.name}/data"
            shutil.rmtree(data)
            if snapshot:
                self.ctl("snapshot", "restore", snapshot, f"--data-dir={data}", *self._peers)

    def status(self):
        return json.loads(self.ctl("endpoint", "status", "-w", "json"))[0]["Status"]

    def ctl(self, *words):
        done = run("etcdctl", f"--endpoints={self.url}", *words)
        assert done.returncode == 0, done.stderr
        return done.stdout


class Member(Server):
    """At the end of its test it gets two signals, so that it hands nothing over."""

    def __exit__(self, *exception):
        self.process.send_signal(signal.SIGINT)
        super().__exit__(*exception)

    def kill(self):
        self.process.kill()
        self.process.wait()


def stalling_relay(port, after_bytes, seconds):
    """Yields an address that leads to `port`, where a connection stalls after so many bytes."""

    def copy(source, sink, stall_after):
        with contextlib.suppress(OSError):
            while part := source.recv(65536):
                if 0 <= stall_after < len(part):
                    time.sleep(seconds)
                stall_after -= len(part)
                sink.sendall(part)
            sink.shutdown(socket.SHUT_WR)

    def relay(near):
        with socket.create_connection(("127.0.0.1", port)) as far:
            replies = threading.Thread(target=copy, args=(far, near, -1))
            replies.start()
            copy(near, far, after_bytes)
            replies.join()

    return listening(relay, join=False)  # A stall may outlast its test.


def cli(address, *words, **options):
    return run("leasekv-cli", f"--server={address}", f"--timeout={PATIENCE}s", *words, **options)


def settled(address, members, *flags):
    """Waits until so many members live and have their shares, and returns those by address."""

    def shards():
        done = cli(address, "cluster", "status", "--json", *flags)
        status = json.loads(done.stdout or '{"members": [], "moves": []}')
        states = [member["state"] for member in status["members"]]
        quiet = (
            len(states) == members and not status["moves"] and not {"dead", "draining"} & {*states}
        )
        # No shard moves either between the end of some moves and the plan for the next.
        serving = [member for member in status["members"] if member["state"] == "serving"]
        memory = sum(member["memory_bytes"] for member in serving)
        fair = all(abs(m["shards"] - 4096 * m["memory_bytes"] / memory) < 2 for m in serving)
        return quiet and fair and {m["address"]: m["shards"] for m in status["members"]}

    return eventually(shards)


class Cluster(contextlib.ExitStack):
    def __init__(self, etcd, name, *flags):
        super().__init__()
        self.flags = f"--etcd={etcd.url}", f"--cluster={name}", "--memcached_port=0", *flags
        self.address = f"etcd://127.0.0.1:{etcd.port}/{name}"
        self.servers = []

    def join(self, count=1, *flags):
        self.servers += [self.enter_context(Member(*self.flags, *flags)) for _ in range(count)]
        return settled(self.address, len(self.servers))

    def cli(self, *words, **options):
        return cli(self.address, *words, **options)

    def status(self):
        return json.loads(self.cli("cluster", "status", "--json").stdout)

    def records(self):
        return sum(server.stats()["records"] for server in self.servers)

    def bench(self, *flags):
        done = run(
            "leasekv-bench",
            f"--server={self.address}",
            f"--timeout={PATIENCE}s",
            "--json",
            "--verify",
            *flags,
        )
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)


class Witness:
    """Runs tests/cluster/witness.cc, and checks its history at the end."""

    def __init__(self, address, transport):
        self.process = subprocess.Popen(
            ["cluster_witness", address, transport],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def report(self):
        print(file=self.process.stdin, flush=True)
        return json.loads(self.process.stdout.readline())

    def __enter__(self):
        return self

    def __exit__(self, failure, *rest):
        if failure:
            self.process.kill()
        output = self.process.communicate(timeout=2 * PATIENCE)[0]
        if not failure:
            assert self.process.returncode == 0
            self.totals = json.loads(output)
