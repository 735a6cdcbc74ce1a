"""Starts the stores on loopback, and runs leasekv-bench against them."""

import collections
import contextlib
import dataclasses
import json
import os
import pathlib
import re
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from typing import Any

CLIENT_CORE = min(os.sched_getaffinity(0))
OTHER_CORE = max(os.sched_getaffinity(0))
PLACEMENTS = {"same core": CLIENT_CORE, "other core": OTHER_CORE}
DATA = ["--records=1000000", "--value_size=100"]
# Far more than are in use at once, and far fewer than a process may have open.
PORT_HOLDERS: collections.deque[socket.socket] = collections.deque(maxlen=128)


@dataclasses.dataclass
class Server:
    name: str
    pid: int
    routes: dict[str, list[str]]  # For each transport, the flags that take leasekv-bench there.

    def address(self, transport: str = "tcp") -> str:
        return self.routes[transport][0].removeprefix("--server=")

    def pin(self, core: int) -> None:
        for task in pathlib.Path(f"/proc/{self.pid}/task").iterdir():
            os.sched_setaffinity(int(task.name), {core})

    def cpu_ns(self, thread_prefix: str = "") -> int:
        tasks = pathlib.Path(f"/proc/{self.pid}/task").iterdir()
        return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks
                   if (task / "comm").read_text().startswith(thread_prefix))

    def resident_bytes(self, field: str = "VmRSS") -> int:
        status = pathlib.Path(f"/proc/{self.pid}/status").read_text()
        return 1024 * int(re.findall(field + r":\s*(\d+)", status)[0])

    def stats(self) -> dict[str, Any]:
        return run_json(["leasekv-cli", self.routes["tcp"][0], "stats", "--json"])

    def load(self, *flags: str) -> None:
        """Also waits for the work that follows a load, such as rehashing or merging pages."""
        bench(*next(iter(self.routes.values())), *flags, "--operations=0")
        for _ in range(60):
            before = self.cpu_ns()
            time.sleep(1.2)  # memcached grows its table on a tick of one second.
            if self.cpu_ns() - before < 10_000_000:
                return
        raise SystemExit(f"{self.name} is still busy a minute after its load")

    @contextlib.contextmanager
    def idle_clients(self, transport: str, count: int) -> Iterator[subprocess.Popen[bytes]]:
        """At this rate each client makes one call, and then waits."""
        command = ["leasekv-bench", *self.routes[transport], "--noload", f"--threads={count}",
                   "--rate=0.001"]
        wanted = self.stats()["connections"] + count
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as clients:
            try:
                while self.stats()["connections"] < wanted:
                    if clients.poll() is not None:
                        raise SystemExit(f"{' '.join(command)} failed")
                    time.sleep(0.2)
                time.sleep(0.5)
                yield clients
            finally:
                clients.kill()


def on_client_core(command: list[str]) -> list[str]:
    return ["taskset", "-c", str(CLIENT_CORE), *command]


def run(command: list[str]) -> str:
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise SystemExit(f"{' '.join(command)} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def run_json(command: list[str]) -> dict[str, Any]:
    return dict(json.loads(run(command)))


def python_command(script: str, *arguments: str) -> list[str]:
    """Debian's Python has pymemcache, and the package is built for it."""
    return ["env", f"PYTHONPATH={os.environ['BUILD_DIR']}/python", "/usr/bin/python3", "-B",
            str(pathlib.Path(__file__).with_name(script)), *arguments]


def workload(**properties: object) -> str:
    """The flag for a workload file with these properties, which lasts as long as this process."""
    file = os.memfd_create("workload")
    os.write(file, "".join(f"{name}={value}\n" for name, value in properties.items()).encode())
    return f"--workload=/proc/{os.getpid()}/fd/{file}"


def bench_with_misses(*flags: str) -> dict[str, Any]:
    """Unlike bench, it runs on any core, and the store need not hold every record."""
    return run_json(["leasekv-bench", "--json", *flags])


def bench(*flags: str) -> dict[str, Any]:
    result = run_json(on_client_core(["leasekv-bench", "--json", *flags]))
    if 0 < result["hit_ratio"] < 1:
        raise SystemExit(f"the store did not hold every record: {' '.join(flags)}")
    return result


def peers() -> list[str]:
    return ["memcached", "redis"] + (["valkey"] if shutil.which("valkey-server") else [])


def free_port() -> int:
    """The kernel gives a held port to nobody else, but a server may bind it with SO_REUSEADDR."""
    holder = socket.socket()
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    PORT_HOLDERS.append(holder)
    return int(holder.getsockname()[1])


@contextlib.contextmanager
def start(name: str, memory_mib: int, unix: bool = False, lean: bool = False,
          flags: Sequence[str] = ()) -> Iterator[Server]:
    """With `unix`, a peer listens on a unix socket; memcached cannot do that and TCP at once.

    Unless `lean`, memcached takes all of its memory at the start, in huge pages.
    """
    with tempfile.TemporaryDirectory() as folder:
        port = free_port()
        path = f"{folder}/socket"
        address = f"--server={path}" if unix else f"--server=127.0.0.1:{port}"
        kind = "memcached" if name == "memcached" else "redis"
        routes = {"unix" if unix else "tcp": [address, f"--target={kind}"]}
        if name == "leasekv":
            command = ["leasekv-server", f"--port={port}", f"--memory={memory_mib}MiB",
                       f"--memcached_port={(other_port := free_port())}"]
            routes = {each: [address, f"--transport={each}"] for each in ("shm", "tcp")}
            routes["memcached port"] = [f"--server=127.0.0.1:{other_port}", "--target=memcached"]
        elif name == "memcached":
            command = ["memcached", "-t", "1", "-m", str(memory_mib), "-u", "root"]
            command += [] if lean else ["-L"]
            command += ["-s", path] if unix else ["-l", "127.0.0.1", "-p", str(port)]
        else:
            command = [f"{name}-server", "--save", "", "--dir", folder]
            command += ["--maxmemory", f"{memory_mib}mb", "--maxmemory-policy", "allkeys-lru"]
            command += ["--bind", "127.0.0.1", "--port", "0" if unix else str(port)]
            command += ["--unixsocket", path] if unix else []
        log = pathlib.Path(folder, "log")
        with log.open("w") as output, subprocess.Popen(
                [*command, *flags], stdout=output, stderr=output) as process:
            try:
                while not listens(path if unix else ("127.0.0.1", port)):
                    if process.poll() is not None:
                        raise SystemExit(f"{name} did not start:\n{log.read_text()}")
                    time.sleep(0.05)
                yield Server(name, process.pid, routes)
            finally:
                process.terminate()


def listens(address: str | tuple[str, int]) -> bool:
    with socket.socket(socket.AF_UNIX if isinstance(address, str) else socket.AF_INET) as probe:
        return probe.connect_ex(address) == 0
